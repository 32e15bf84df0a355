-- Installs a watch of versioned-cache, or repairs it.
{probe};
SAVEPOINT {name};
{uninstall}CREATE TABLE {name} (
    any_row INTEGER,
    -- The stamp of all values that have none of their own.
    other_values INTEGER,
    -- Whether a version counts its rows, and the table's definition when that was found out.
    must_count INTEGER,
    definition TEXT,
    is_whole CONSTRAINT {missing} CHECK (is_whole),
    is_comparable CONSTRAINT {incomparable} CHECK (is_comparable)
);
-- Values that the column could take as equal share a stamp, whatever its affinity and collation.
CREATE TABLE {name}_values (value NUMERIC COLLATE NOCASE UNIQUE, stamp INTEGER);
CREATE TRIGGER {name}_full AFTER INSERT ON {name}_values WHEN new.rowid > 16384 BEGIN
    DELETE FROM {name}_values;
    UPDATE {name} SET other_values = random();
END;

-- These are upserts, since the writer's OR IGNORE would override an OR REPLACE.
CREATE TRIGGER {name}_insert AFTER INSERT ON {table} BEGIN
    UPDATE {name} SET any_row = random();
    INSERT INTO {name}_values VALUES ({new_key}, random()) ON CONFLICT (value) DO UPDATE SET stamp = excluded.stamp;
END;
CREATE TRIGGER {name}_update AFTER UPDATE ON {table} BEGIN
    UPDATE {name} SET any_row = random();
    INSERT INTO {name}_values VALUES ({new_key}, random()) ON CONFLICT (value) DO UPDATE SET stamp = excluded.stamp;
END;
CREATE TRIGGER {name}_move AFTER UPDATE ON {table} WHEN old.{column} IS NOT new.{column} BEGIN
    INSERT INTO {name}_values VALUES ({old_key}, random()) ON CONFLICT (value) DO UPDATE SET stamp = excluded.stamp;
END;
CREATE TRIGGER {name}_delete AFTER DELETE ON {table} BEGIN
    UPDATE {name} SET any_row = random();
    INSERT INTO {name}_values VALUES ({old_key}, random()) ON CONFLICT (value) DO UPDATE SET stamp = excluded.stamp;
END;

-- REPLACE fires no trigger for the row that it displaces, so look for one with the same rowid.
-- In a table WITHOUT ROWID, `_rowid_` means the NULL of the outer query. A join of two such
-- queries would build a temporary table for each row.
CREATE TRIGGER {name}_insert_over BEFORE INSERT ON {table} WHEN {displaced} NOT NULL BEGIN
    INSERT INTO {name}_values VALUES ({displaced}, random()) ON CONFLICT (value) DO UPDATE SET stamp = excluded.stamp;
END;
CREATE TRIGGER {name}_update_over BEFORE UPDATE ON {table}
WHEN (SELECT (SELECT old._rowid_) FROM (SELECT NULL AS _rowid_) old)
    <> (SELECT (SELECT new._rowid_) FROM (SELECT NULL AS _rowid_) new)
    AND {displaced} NOT NULL
BEGIN
    INSERT INTO {name}_values VALUES ({displaced}, random()) ON CONFLICT (value) DO UPDATE SET stamp = excluded.stamp;
END;

-- Only an index tells a column's collation.
CREATE INDEX {name}_probe ON {table} ({column}) WHERE 0;
-- If a check fails it undoes all of the above, also in a shell that goes on after an error.
INSERT OR ROLLBACK INTO {name}
SELECT random(), random(), {must_count}, definition,
    triggers = 6 AND EXISTS (SELECT * FROM pragma_index_info('{name}_probe')),
    (SELECT upper(coll) IN ('BINARY', 'NOCASE', 'RTRIM') FROM pragma_index_xinfo('{name}_probe') WHERE key)
FROM {catalog};
DROP INDEX {name}_probe;
RELEASE {name};

-- Installs a watch of versioned-cache. It changes nothing if the watch is in order.
DO $install$
DECLARE
    watched regclass := {table};
    by_column name := {column};
    place text := (SELECT relnamespace::regnamespace FROM pg_class WHERE oid = watched);
    owner regrole := (SELECT relowner FROM pg_class WHERE oid = watched);
    stamps text := place || '.{name}_stamps';
    bump text := place || '.{name}_bump';
    version text := place || '.{name}';
    watch_id integer := hashtext(stamps) & 2147483647;
    bump_code text := format($code$
{bump}$code$, stamps, coalesce(by_column, 'none'), watch_id);
    version_code text := format($code$
{version}$code$, stamps, bump, by_column, {advice}, watch_id);
    is_in_order boolean;
    member regclass;
    is_leaf boolean;
    while_attached text;
BEGIN
    -- Installers take turns.
    PERFORM pg_advisory_xact_lock(hashtext('{name}'), -1);
    IF (SELECT prosrc FROM pg_proc WHERE oid = to_regproc(bump)) = bump_code
        AND (SELECT prosrc FROM pg_proc WHERE oid = to_regproc(version)) = version_code
    THEN
        BEGIN
            EXECUTE format('SELECT %1$s($1, NULL) = %1$s($1, NULL)', version) INTO is_in_order USING watched;
        EXCEPTION WHEN object_not_in_prerequisite_state THEN
            is_in_order := false;
        END;
        IF is_in_order THEN
            RETURN;
        END IF;
    END IF;

    IF (SELECT relkind NOT IN ('r', 'p') FROM pg_class WHERE oid = watched) THEN
        RAISE wrong_object_type USING MESSAGE = 'cannot watch ' || watched || ', which is not a table';
    ELSIF NOT pg_has_role(owner, 'USAGE') THEN
        RAISE insufficient_privilege USING MESSAGE = 'must be owner of table ' || watched || ' to install its watch';
    END IF;
    -- The table first and then the stamps, in the order of its writers.
    EXECUTE format('LOCK TABLE %s IN SHARE ROW EXCLUSIVE MODE', watched);

    -- Bucket -2 moves every version. Its row in lane -1 tells this installation from any other.
    EXECUTE format($sql$
        CREATE TABLE IF NOT EXISTS %1$s (bucket integer, lane integer, stamp bigint NOT NULL, PRIMARY KEY (bucket, lane))
            WITH (fillfactor = 25, vacuum_truncate = false);
        INSERT INTO %1$s VALUES (-2, -1, hashtextextended(gen_random_uuid()::text, 0))
            ON CONFLICT (bucket, lane) DO UPDATE SET stamp = excluded.stamp;
        CREATE OR REPLACE FUNCTION %2$s() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
            SET search_path = pg_catalog, pg_temp AS %3$L;
        CREATE OR REPLACE FUNCTION %4$s(watched regclass, value text) RETURNS text LANGUAGE plpgsql STABLE
            SET enable_seqscan = off SET enable_bitmapscan = off SET plan_cache_mode = force_generic_plan
            SET jit = off AS %5$L;
        GRANT SELECT ON %1$s TO PUBLIC;
        GRANT EXECUTE ON FUNCTION %4$s TO PUBLIC;
        REVOKE EXECUTE ON FUNCTION %2$s FROM PUBLIC;
    $sql$, stamps, bump, bump_code, version, version_code);
    -- The triggers run with the rights of the table's owner, who can then also repair the watch.
    IF has_schema_privilege(owner, place::regnamespace::oid, 'USAGE') THEN
        EXECUTE format('ALTER TABLE %1$s OWNER TO %4$s; ALTER FUNCTION %2$s OWNER TO %4$s; ALTER FUNCTION %3$s OWNER TO %4$s',
            stamps, bump, version, owner);
    END IF;

    -- A row trigger sees writes through any parent. Partitions get a copy, also those added later.
    FOR member IN
        WITH RECURSIVE family (id) AS (
            SELECT watched::oid UNION SELECT inhrelid FROM pg_inherits JOIN family ON inhparent = id
        )
        SELECT id FROM family JOIN pg_class ON oid = id WHERE id = watched OR NOT relispartition
    LOOP
        EXECUTE format($sql$
            CREATE OR REPLACE TRIGGER {name}_row AFTER INSERT OR UPDATE OR DELETE ON %1$s
                FOR EACH ROW EXECUTE FUNCTION %2$s();
            ALTER TABLE %1$s ENABLE ALWAYS TRIGGER {name}_row;
        $sql$, member, bump);
    END LOOP;

    -- Statement triggers are much faster for many rows, but fire only on the table that is named.
    -- Logical replication fires only row triggers, so where they take over, that one stays on for it.
    IF EXISTS (SELECT FROM pg_inherits WHERE inhrelid = watched) THEN
        NULL;
    ELSIF (SELECT relkind = 'r' FROM pg_class WHERE oid = watched) THEN
        EXECUTE format($sql$
            CREATE OR REPLACE TRIGGER {name}_insert AFTER INSERT ON %1$s
                REFERENCING NEW TABLE AS written EXECUTE FUNCTION %2$s();
            CREATE OR REPLACE TRIGGER {name}_update AFTER UPDATE ON %1$s
                REFERENCING NEW TABLE AS written OLD TABLE AS replaced EXECUTE FUNCTION %2$s();
            CREATE OR REPLACE TRIGGER {name}_delete AFTER DELETE ON %1$s
                REFERENCING OLD TABLE AS written EXECUTE FUNCTION %2$s();
            ALTER TABLE %1$s ENABLE REPLICA TRIGGER {name}_row;
        $sql$, watched, bump);
    -- They would fail an update of a foreign partition, which a unique index rules out.
    ELSIF EXISTS (SELECT FROM pg_index WHERE indrelid = watched AND indisunique) THEN
        FOR member, is_leaf IN SELECT relid, isleaf FROM pg_partition_tree(watched) LOOP
            while_attached := CASE WHEN member <> watched
                THEN format('WHEN (pg_partition_root(%1$L) <> %1$L::regclass)', member)
            END;
            EXECUTE format($sql$
                CREATE OR REPLACE TRIGGER {name}_update AFTER UPDATE ON %1$s
                    REFERENCING NEW TABLE AS written OLD TABLE AS replaced %3$s EXECUTE FUNCTION %2$s();
            $sql$, member, bump, while_attached);
            -- A parent's row trigger stays on, for later partitions to copy.
            CONTINUE WHEN NOT is_leaf;
            -- No statement trigger sees a row that MERGE moves to another partition.
            EXECUTE format($sql$
                CREATE OR REPLACE TRIGGER {name}_move AFTER INSERT OR DELETE ON %1$s
                    FOR EACH ROW %3$s EXECUTE FUNCTION %2$s();
                ALTER TABLE %1$s ENABLE REPLICA TRIGGER {name}_row;
            $sql$, member, bump, while_attached);
        END LOOP;
    END IF;

    -- If the table or the column can't be watched, this fails and undoes the installation.
    EXECUTE format('SELECT %s($1, NULL)', version) USING watched;
END
$install$;

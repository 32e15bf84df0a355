-- Reads a version: the sum of a bucket's stamps, and of the catalog's rows for what triggers miss.
-- Any change to such a row gives it a new xmin, as TRUNCATE, ALTER TABLE and DISABLE TRIGGER do.
DECLARE
    by_column CONSTANT name := %3$L;
    bump CONSTANT oid := to_regproc(%2$L);
    own record;
    below record;
    firing text[];
    catalog bigint;
    stamps record;
    key_type oid;
    key_bucket integer := -1;
BEGIN
    IF NOT has_any_column_privilege(watched, 'SELECT') THEN
        RAISE insufficient_privilege USING MESSAGE = 'permission denied for table ' || watched;
    END IF;

    SELECT hashtext(c.xmin::text) + a.changes + t.changes AS changes, c.relhassubclass, c.relpersistence,
        a.has_parent, a.key_type, a.key_collation, t.by_row, t.events
    INTO own
    FROM pg_class c, (
        SELECT sum(hashtext(xmin::text)) AS changes, bool_or(attinhcount > 0) AS has_parent,
            max(atttypid) FILTER (WHERE attname = by_column) AS key_type,
            max(attcollation) FILTER (WHERE attname = by_column) AS key_collation
        FROM pg_attribute WHERE attrelid = watched AND attnum > 0
    ) a, (
        {triggers} AND tgrelid = watched
    ) t
    WHERE c.oid = watched;
    catalog := own.changes;
    -- For each table: A if its triggers always fire, O if not in replica mode, U if it is unlogged.
    firing := ARRAY[CASE
        WHEN own.relpersistence <> 'p' THEN 'U'
        WHEN own.by_row = 'R' AND own.events = 28 AND NOT own.has_parent THEN 'A'
        ELSE own.by_row
    END];

    IF own.relhassubclass THEN
        -- A partition's updates are seen by statement only if it and every table above it have that trigger.
        WITH RECURSIVE family (id, sees_updates, events, by_row, is_unlogged, changes) AS (
            SELECT watched::oid, own.events & 16 > 0 AND NOT own.has_parent, 0, 'A', false, 0
            UNION ALL
            SELECT inhrelid, sees_updates AND relispartition AND t.events & 16 > 0, t.events, t.by_row,
                relpersistence <> 'p' OR relkind = 'f', hashtext(concat_ws(' ', inhrelid, i.xmin, c.xmin, t.changes))
            -- OFFSET 0 keeps these to lookups by index, however the planner guesses.
            FROM family, LATERAL (SELECT inhrelid, xmin FROM pg_inherits WHERE inhparent = id OFFSET 0) i,
                LATERAL (SELECT xmin, relpersistence, relkind, relispartition FROM pg_class WHERE oid = inhrelid OFFSET 0) c,
                LATERAL (
                    {triggers} AND tgrelid = inhrelid
                ) t
        )
        SELECT sum(changes) AS changes, array_agg(CASE
            WHEN is_unlogged THEN 'U' WHEN by_row = 'R' AND events = 28 AND sees_updates THEN 'A' ELSE by_row
        END) AS firing INTO below FROM family;
        catalog := catalog + below.changes;
        firing := firing || below.firing;
    END IF;

    IF by_column IS NOT NULL THEN
        key_type := own.key_type;
        IF key_type IS NULL THEN
            RAISE undefined_column USING MESSAGE = 'column "' || by_column || '" of table ' || watched || ' does not exist';
        END IF;
        -- Objects that a user has made have ids from 16384 on.
        IF key_type >= 16384 THEN
            key_type := (SELECT typbasetype FROM pg_type WHERE oid = key_type);
        END IF;
        IF key_type NOT IN ('text'::regtype, 'varchar'::regtype, 'bpchar'::regtype, 'uuid'::regtype,
            'smallint'::regtype, 'integer'::regtype, 'bigint'::regtype)
        THEN
            RAISE feature_not_supported USING MESSAGE = 'cannot watch ' || watched || ' by "' || by_column
                || '" of type ' || own.key_type::regtype || ': it takes a text, integer or uuid column';
        ELSIF own.key_collation >= 16384 THEN
            IF NOT (SELECT collisdeterministic FROM pg_collation WHERE oid = own.key_collation) THEN
                RAISE feature_not_supported USING MESSAGE = 'cannot watch ' || watched || ' by "' || by_column
                    || '", whose collation is nondeterministic';
            END IF;
        END IF;
        -- Values that the column takes as equal must give the same text.
        IF key_type = 'uuid'::regtype THEN
            value := value::uuid;
        ELSIF key_type = 'bpchar'::regtype THEN
            value := rtrim(value);
        ELSIF key_type NOT IN ('text'::regtype, 'varchar'::regtype) THEN
            value := trim_scale(value::numeric);
        END IF;
        key_bucket := {value_bucket};
    END IF;

    IF 'U' = ANY (firing) THEN
        RAISE feature_not_supported USING MESSAGE = 'cannot watch ' || watched
            || ': it or a partition is unlogged, temporary or foreign, and can change with no trigger';
    ELSIF NOT firing <@ ARRAY['A', 'O'] OR to_regclass(%1$L) IS NULL THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = %4$L;
    END IF;

    SELECT sum(stamp) AS total, min(lane) = -1 AS is_whole INTO stamps FROM %1$s WHERE bucket IN (-2, key_bucket);
    IF 'O' = ANY (firing) OR stamps.is_whole IS NOT TRUE THEN
        -- ENABLE TRIGGER leaves them off in replica mode, and a script may have emptied every table.
        RAISE WARNING USING MESSAGE = 'nothing is cached, since ' || %4$L;
        RETURN gen_random_uuid();
    ELSIF current_setting('versioned_cache.watch%5$s', true) <> '' THEN
        -- This transaction has stamped, and may write again with no new stamp.
        RETURN gen_random_uuid();
    END IF;
    -- A server that was restored from files, or has taken over from another, began at another time.
    RETURN to_hex(hashtextextended(
        concat_ws(' ', stamps.total, catalog, watched::oid, extract(epoch FROM pg_postmaster_start_time())), 0
    ));
END

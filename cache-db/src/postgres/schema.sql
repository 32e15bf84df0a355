-- Creates whatever is missing of the schema. It runs as one transaction.
--
-- The tables are unlogged. PostgreSQL keeps such tables over a clean restart, and empties them
-- after a crash, in a restored base backup and on a promoted standby: whenever an acknowledged
-- invalidation may be missing. So no commit has to wait for the disk.
SELECT pg_advisory_xact_lock(hashtext('versioned_cache_schema'));

CREATE TABLE IF NOT EXISTS versioned_cache_schema (version bigint PRIMARY KEY);
INSERT INTO versioned_cache_schema SELECT 1 WHERE NOT EXISTS (SELECT FROM versioned_cache_schema);

CREATE UNLOGGED TABLE IF NOT EXISTS versioned_cache_shards (
    id        bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    digest    bytea UNIQUE,
    set_name  bytea NOT NULL,
    tenant    bytea NOT NULL,
    freshness bytea NOT NULL,
    read_at   bigint NOT NULL
);

CREATE UNLOGGED TABLE IF NOT EXISTS versioned_cache_records (
    shard      bigint NOT NULL REFERENCES versioned_cache_shards ON DELETE CASCADE,
    digest     bytea NOT NULL,
    set_name   bytea NOT NULL,
    key        bytea NOT NULL,
    value      bytea NOT NULL,
    encoding   smallint NOT NULL,
    basis      bytea NOT NULL,
    moment     bigint NOT NULL,
    expires_at bigint,
    PRIMARY KEY (shard, digest)
);
CREATE INDEX IF NOT EXISTS versioned_cache_records_expiry
    ON versioned_cache_records (expires_at) WHERE expires_at IS NOT NULL;

-- The row counts only while xmin = written_by, which a restored dump or an edit by hand breaks.
CREATE UNLOGGED TABLE IF NOT EXISTS versioned_cache_log (
    id         smallint PRIMARY KEY CHECK (id = 1),
    epoch      bigint NOT NULL,
    sequence   bigint NOT NULL,
    floor      bigint NOT NULL,
    marks      bigint NOT NULL,
    written_by xid NOT NULL
);
DELETE FROM versioned_cache_log WHERE to_regclass('versioned_cache_marks') IS NULL;

CREATE UNLOGGED TABLE IF NOT EXISTS versioned_cache_marks (
    mark     bigint PRIMARY KEY,
    sequence bigint NOT NULL
);
CREATE INDEX IF NOT EXISTS versioned_cache_marks_sequence ON versioned_cache_marks (sequence);

CREATE UNLOGGED TABLE IF NOT EXISTS versioned_cache_leases (
    name      bytea PRIMARY KEY,
    holder    bigint NOT NULL,
    serial    bigint NOT NULL,
    lapses_at timestamptz NOT NULL
);

-- Whoever deletes marks raises the floor.
CREATE OR REPLACE FUNCTION versioned_cache_forget() RETURNS trigger
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    IF TG_OP = 'TRUNCATE' THEN
        DELETE FROM versioned_cache_log;
    ELSE
        UPDATE versioned_cache_log
        SET floor = greatest(floor, (SELECT max(sequence) FROM forgotten)),
            marks = marks - (SELECT count(*) FROM forgotten),
            written_by = pg_current_xact_id()::xid
        WHERE id = 1 AND xmin = written_by;
    END IF;
    RETURN NULL;
END $$;
CREATE OR REPLACE TRIGGER versioned_cache_delete AFTER DELETE ON versioned_cache_marks
    REFERENCING OLD TABLE AS forgotten EXECUTE FUNCTION versioned_cache_forget();
CREATE OR REPLACE TRIGGER versioned_cache_truncate AFTER TRUNCATE ON versioned_cache_marks
    EXECUTE FUNCTION versioned_cache_forget();

-- Returns no row if the log needs a new epoch first.
CREATE OR REPLACE FUNCTION versioned_cache_invalidate(
    since_epoch bigint, since bigint, max_changes bigint,
    new_marks bigint[], min_marks bigint, marks_per_record bigint
) RETURNS TABLE (log_epoch bigint, log_sequence bigint, log_floor bigint, changes bigint[])
LANGUAGE plpgsql AS $$
DECLARE
    kept bigint;
    added bigint;
    excess bigint;
BEGIN
    -- This lock is held until the commit, so sequence numbers become visible in order.
    PERFORM FROM versioned_cache_log WHERE id = 1 FOR UPDATE;
    IF NOT FOUND THEN RETURN; END IF;
    SELECT epoch, sequence + 1, floor, marks INTO log_epoch, log_sequence, log_floor, kept
    FROM versioned_cache_log
    WHERE id = 1 AND xmin = written_by AND NOT (epoch = since_epoch AND sequence < since);
    IF NOT FOUND THEN RETURN; END IF;

    changes := '{}';
    IF log_epoch = since_epoch AND since BETWEEN log_floor AND log_sequence - 2 THEN
        changes := ARRAY(SELECT mark FROM versioned_cache_marks WHERE sequence > since
                         ORDER BY sequence LIMIT max_changes + 1);
    END IF;

    UPDATE versioned_cache_marks SET sequence = log_sequence WHERE mark = ANY (new_marks);
    INSERT INTO versioned_cache_marks SELECT unnest(new_marks), log_sequence ON CONFLICT DO NOTHING;
    GET DIAGNOSTICS added = ROW_COUNT;
    kept := kept + added;
    UPDATE versioned_cache_log
    SET sequence = log_sequence, marks = kept, written_by = pg_current_xact_id()::xid WHERE id = 1;

    IF kept > min_marks THEN
        SELECT kept - greatest(
            min_marks, marks_per_record * greatest(reltuples::bigint, pg_stat_get_live_tuples(oid)))
        INTO excess FROM pg_class WHERE oid = 'versioned_cache_records'::regclass;
        IF excess >= 1024 THEN
            DELETE FROM versioned_cache_marks WHERE mark = ANY (ARRAY(
                SELECT mark FROM versioned_cache_marks
                ORDER BY sequence LIMIT least(excess, added + 1024)));
        END IF;
    END IF;
    RETURN NEXT;
END $$;

-- Returns 0 if it would displace something later, 2 if it retired a shard, else 1.
CREATE OR REPLACE FUNCTION versioned_cache_put(
    shard_digest bytea, new_set_name bytea, new_tenant bytea, new_freshness bytea,
    key_digest bytea, new_key bytea, new_value bytea, new_encoding smallint, new_basis bytea,
    new_moment bigint, new_expires_at bigint, new_read_at bigint, replaces bigint, now_is bigint
) RETURNS integer LANGUAGE plpgsql AS $$
DECLARE
    own versioned_cache_shards;
    is_later boolean;
    outcome integer := 1;
BEGIN
    LOOP
        SELECT * INTO own FROM versioned_cache_shards WHERE digest = shard_digest FOR NO KEY UPDATE;
        IF FOUND THEN
            is_later := own.read_at > new_read_at AND own.read_at <= now_is;
            EXIT WHEN (own.set_name, own.tenant, own.freshness)
                = (new_set_name, new_tenant, new_freshness);
            IF is_later THEN RETURN 0; END IF;
            UPDATE versioned_cache_shards SET digest = NULL WHERE id = own.id;
            outcome := 2;
        END IF;
        INSERT INTO versioned_cache_shards (digest, set_name, tenant, freshness, read_at)
        VALUES (shard_digest, new_set_name, new_tenant, new_freshness, new_read_at)
        ON CONFLICT (digest) DO NOTHING;
    END LOOP;

    INSERT INTO versioned_cache_records AS stored
    VALUES (own.id, key_digest, new_set_name, new_key, new_value, new_encoding, new_basis,
            new_moment, new_expires_at)
    ON CONFLICT (shard, digest) DO UPDATE
    SET key = new_key, value = new_value, encoding = new_encoding, basis = new_basis,
        moment = new_moment, expires_at = new_expires_at
    WHERE NOT (stored.moment > replaces AND stored.moment <= now_is);
    IF NOT FOUND THEN RETURN 0; END IF;
    IF NOT is_later AND own.read_at <> new_read_at THEN
        UPDATE versioned_cache_shards SET read_at = new_read_at WHERE id = own.id;
    END IF;
    RETURN outcome;
END $$;

-- Deletes a page each of expired records, lapsed leases and retired shards' records. It waits for
-- no row, and says whether it used up the last of these pages.
CREATE OR REPLACE FUNCTION versioned_cache_sweep(now_is bigint, page bigint)
RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    retired bigint;
    deleted bigint;
    room bigint := page;
BEGIN
    DELETE FROM versioned_cache_records WHERE ctid = ANY (ARRAY(
        SELECT ctid FROM versioned_cache_records WHERE expires_at BETWEEN 0 AND now_is
        LIMIT page FOR UPDATE SKIP LOCKED));
    DELETE FROM versioned_cache_leases WHERE name = ANY (ARRAY(
        SELECT name FROM versioned_cache_leases WHERE lapses_at < now()
        LIMIT page FOR UPDATE SKIP LOCKED));
    FOR retired IN
        SELECT id FROM versioned_cache_shards WHERE digest IS NULL LIMIT page FOR UPDATE SKIP LOCKED
    LOOP
        DELETE FROM versioned_cache_records WHERE ctid = ANY (ARRAY(
            SELECT ctid FROM versioned_cache_records WHERE shard = retired
            LIMIT room FOR UPDATE SKIP LOCKED));
        GET DIAGNOSTICS deleted = ROW_COUNT;
        DELETE FROM versioned_cache_shards
        WHERE id = retired AND NOT EXISTS (SELECT FROM versioned_cache_records WHERE shard = retired);
        room := room - greatest(deleted, 1);
        EXIT WHEN room <= 0;
    END LOOP;
    RETURN room <= 0;
END $$;

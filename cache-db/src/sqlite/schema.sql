-- Creates whatever is missing of the schema.
CREATE TABLE IF NOT EXISTS versioned_cache_schema (version INTEGER PRIMARY KEY);
INSERT OR IGNORE INTO versioned_cache_schema VALUES (1);

CREATE TABLE IF NOT EXISTS versioned_cache_shards (
    id        INTEGER PRIMARY KEY AUTOINCREMENT,
    digest    BLOB UNIQUE,
    set_name  TEXT NOT NULL,
    tenant    TEXT NOT NULL,
    freshness TEXT NOT NULL,
    read_at   INTEGER NOT NULL
);

-- The short columns come first, so that reading them doesn't walk a long value's pages.
CREATE TABLE IF NOT EXISTS versioned_cache_records (
    shard      INTEGER NOT NULL,
    digest     BLOB NOT NULL,
    encoding   INTEGER NOT NULL,
    moment     INTEGER NOT NULL,
    expires_at INTEGER,
    checksum   INTEGER NOT NULL,
    set_name   TEXT NOT NULL,
    key        BLOB NOT NULL,
    basis      BLOB NOT NULL,
    value      BLOB NOT NULL,
    UNIQUE (shard, digest)
);
CREATE INDEX IF NOT EXISTS versioned_cache_records_expiry
    ON versioned_cache_records (expires_at) WHERE expires_at IS NOT NULL;

CREATE TABLE IF NOT EXISTS versioned_cache_log (
    id            INTEGER PRIMARY KEY CHECK (id = 1),
    epoch         INTEGER NOT NULL,
    sequence      INTEGER NOT NULL,
    floor         INTEGER NOT NULL,
    marks         INTEGER NOT NULL,
    unsynced_boot INTEGER,
    written_at    INTEGER NOT NULL,
    checksum      INTEGER NOT NULL,
    records       INTEGER NOT NULL DEFAULT 0
);

CREATE TABLE IF NOT EXISTS versioned_cache_marks (
    mark     INTEGER PRIMARY KEY,
    sequence INTEGER NOT NULL,
    next     INTEGER,
    checksum INTEGER NOT NULL
);
CREATE INDEX IF NOT EXISTS versioned_cache_marks_sequence ON versioned_cache_marks (sequence);

CREATE TRIGGER IF NOT EXISTS versioned_cache_record_added AFTER INSERT ON versioned_cache_records
BEGIN UPDATE versioned_cache_log SET records = records + 1 WHERE id = 1; END;
CREATE TRIGGER IF NOT EXISTS versioned_cache_record_deleted AFTER DELETE ON versioned_cache_records
BEGIN UPDATE versioned_cache_log SET records = records - 1 WHERE id = 1; END;

-- Whoever deletes marks without raising the floor ends the epoch.
CREATE TRIGGER IF NOT EXISTS versioned_cache_mark_deleted AFTER DELETE ON versioned_cache_marks
BEGIN UPDATE versioned_cache_log SET checksum = 0 WHERE id = 1; END;

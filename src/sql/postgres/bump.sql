-- The triggers' function: gives each bucket that a transaction writes to a new stamp, once.
--
-- A bucket has a row for each lane. A transaction writes only to a lane whose advisory lock it
-- holds, so it never waits for a row, and there are about as many lanes as writers at one time.
-- The server sets up each expression anew in each transaction, so the usual path has few.
#variable_conflict use_column
DECLARE
    -- This transaction's lane and the buckets that it has stamped, as in 3(-1)(250). A rollback to
    -- a savepoint takes it back together with the stamps and the lock.
    stamped text := current_setting('versioned_cache.watch%3$s', true);
    own_lane integer := 0;
    buckets integer[];
    due integer[];
    one integer;
BEGIN
    -- A column that was renamed, dropped or given another type must not fail the write. In the
    -- queries its name then means the NULL of `absent`. Such a change moves every version.
    IF TG_LEVEL = 'ROW' THEN
        BEGIN
            buckets := ARRAY[{old_bucket}, {new_bucket}];
        EXCEPTION WHEN undefined_column OR datatype_mismatch THEN
            buckets := ARRAY[-2];
        END;
    ELSIF TG_OP = 'UPDATE' THEN
        SELECT ARRAY(SELECT DISTINCT * FROM (
            SELECT {bucket} FROM written
            UNION ALL SELECT {bucket} FROM replaced
        ) AS both_sides) INTO buckets FROM (SELECT NULL AS %2$I) AS absent;
    ELSE
        SELECT ARRAY(SELECT DISTINCT {bucket} FROM written) INTO buckets FROM (SELECT NULL AS %2$I) AS absent;
    END IF;

    FOREACH one IN ARRAY -1 || buckets LOOP
        CONTINUE WHEN strpos(stamped, concat('(', one, ')')) > 0;
        stamped := concat(stamped, '(', one, ')');
        due := due || one;
    END LOOP;
    -- Without the table of stamps no version can be read, until an installation moves them all.
    IF due IS NULL OR cardinality(buckets) = 0 OR to_regclass(%1$L) IS NULL THEN
        RETURN NULL;
    END IF;

    -- Bucket -1 stands for the whole table, so it is due with the first write and no other.
    IF due[1] <> -1 THEN
        own_lane := split_part(stamped, '(', 1);
        stamped := ltrim(stamped, '0123456789');
    ELSIF current_setting('transaction_isolation') = 'read committed' THEN
        WHILE NOT pg_try_advisory_xact_lock(%3$s, own_lane) LOOP
            own_lane := own_lane + 1;
        END LOOP;
    ELSE
        IF current_setting('transaction_isolation') = 'serializable' THEN
            -- Even to try a row that an overlapping transaction has written can count as a conflict.
            -- So each of the server's process slots has lanes of its own, looked up once per process.
            own_lane := nullif(current_setting('versioned_cache.lane', true), '');
            IF own_lane IS NULL THEN
                SELECT 4096 * (1 + split_part(virtualtransaction, '/', 1)::integer) INTO own_lane
                FROM pg_locks WHERE pid = pg_backend_pid() LIMIT 1;
                PERFORM set_config('versioned_cache.lane', own_lane::text, false);
            END IF;
        END IF;
        -- A lane that was written after our snapshot is closed to us. Its row of bucket -1 tells.
        LOOP
            BEGIN
                IF pg_try_advisory_xact_lock(%3$s, own_lane) THEN
                    INSERT INTO %1$s VALUES (-1, own_lane, 0) ON CONFLICT (bucket, lane) DO UPDATE SET stamp = 0;
                    EXIT;
                END IF;
            EXCEPTION WHEN serialization_failure THEN
                -- A SERIALIZABLE transaction that the server has chosen to fail does so in every lane.
                IF current_setting('transaction_isolation') = 'serializable' AND own_lane & 4095 > 100 THEN
                    RAISE;
                END IF;
            END;
            own_lane := own_lane + 1;
        END LOOP;
    END IF;

    -- The stamp owes nothing to random(), which a writer may have seeded.
    INSERT INTO %1$s VALUES (unnest(due), own_lane, timestamp_hash_extended(localtimestamp, txid_current()))
    ON CONFLICT (bucket, lane) DO UPDATE SET stamp = excluded.stamp;
    stamped := set_config('versioned_cache.watch%3$s', concat(own_lane, stamped), true);
    RETURN NULL;
END

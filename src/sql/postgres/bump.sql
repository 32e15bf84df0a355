-- The triggers' function: gives each bucket that a transaction writes to a new stamp, once.
--
-- A bucket has a row for each lane. A transaction writes only to a lane whose advisory lock it
-- holds, so it never waits for a row, and there are about as many lanes as writers at one time.
DECLARE
    -- This transaction's lane, and then the buckets that it has stamped. A rollback to a savepoint
    -- takes it back together with the stamps and the lock.
    setting CONSTANT text := 'versioned_cache.watch%3$s';
    stamped text := coalesce(nullif(current_setting(setting, true), ''), '0: ');
    own_lane integer;
    new_stamp bigint;
    buckets integer[];
    due integer[];
    one integer;
    isolation text;
BEGIN
    BEGIN
        IF TG_LEVEL = 'ROW' THEN
            buckets := ARRAY[{old_bucket}, {new_bucket}];
        ELSIF TG_OP = 'UPDATE' THEN
            buckets := ARRAY(SELECT DISTINCT * FROM (
                SELECT {bucket} FROM written changed
                UNION ALL SELECT {bucket} FROM replaced changed
            ) AS both_sides);
        ELSE
            buckets := ARRAY(SELECT DISTINCT {bucket} FROM written changed);
        END IF;
    EXCEPTION WHEN undefined_column OR datatype_mismatch THEN
        -- The column was renamed, dropped or given another type. That must not fail the write.
        buckets := ARRAY[-2];
    END;
    IF cardinality(buckets) = 0 THEN
        RETURN NULL;
    END IF;

    FOREACH one IN ARRAY buckets || -1 LOOP
        CONTINUE WHEN strpos(stamped, ' ' || one::text || ' ') > 0;
        stamped := stamped || one::text || ' ';
        due := due || one;
    END LOOP;
    -- Without the table of stamps no version can be read, until an installation moves them all.
    IF due IS NULL OR to_regclass(%1$L) IS NULL THEN
        RETURN NULL;
    END IF;

    -- The stamp owes nothing to random(), which a writer may have seeded.
    new_stamp := timestamp_hash_extended(localtimestamp, txid_current());
    own_lane := split_part(stamped, ':', 1);
    isolation := current_setting('transaction_isolation');
    IF isolation = 'serializable' AND own_lane = 0 THEN
        -- Even to try a row that an overlapping transaction has written can count as a conflict.
        -- So each of the server's process slots has lanes of its own, looked up once per process.
        own_lane := nullif(current_setting('versioned_cache.lane', true), '');
        IF own_lane IS NULL THEN
            SELECT 4096 * (1 + split_part(virtualtransaction, '/', 1)::integer) INTO own_lane
            FROM pg_locks WHERE pid = pg_backend_pid() LIMIT 1;
            PERFORM set_config('versioned_cache.lane', own_lane::text, false);
        END IF;
    END IF;
    LOOP
        IF isolation <> 'repeatable read' THEN
            IF pg_try_advisory_xact_lock(%3$s, own_lane) THEN
                INSERT INTO %1$s VALUES (unnest(due), own_lane, new_stamp)
                ON CONFLICT (bucket, lane) DO UPDATE SET stamp = new_stamp;
                EXIT;
            END IF;
        ELSE
            -- The same in a subtransaction, as it fails if the lane was written after our snapshot.
            BEGIN
                IF pg_try_advisory_xact_lock(%3$s, own_lane) THEN
                    INSERT INTO %1$s VALUES (unnest(due), own_lane, new_stamp)
                    ON CONFLICT (bucket, lane) DO UPDATE SET stamp = new_stamp;
                    EXIT;
                END IF;
            EXCEPTION WHEN serialization_failure THEN
                NULL;
            END;
        END IF;
        own_lane := own_lane + 1;
    END LOOP;
    stamped := set_config(setting, own_lane::text || ':' || split_part(stamped, ':', 2), true);
    RETURN NULL;
END

        -- One table's triggers: how the one for all rows is enabled, and which events the others have.
        -- In tgtype, 1 is FOR EACH ROW, and 4, 8 and 16 are INSERT, DELETE and UPDATE.
        SELECT sum(hashtext(xmin::text)) AS changes,
            coalesce(max(tgenabled::text) FILTER (WHERE tgtype = 29), 'D') AS by_row,
            bit_or(tgtype & 28) FILTER (WHERE tgtype <> 29 AND tgenabled IN ('O', 'A')) AS events
        FROM pg_trigger WHERE tgfoid = bump

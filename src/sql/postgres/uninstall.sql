-- Removes a watch of versioned-cache, if it is there. Its triggers go with their function.
DO $uninstall$
BEGIN
    EXECUTE format($sql$
        DROP FUNCTION IF EXISTS %1$s{name}_bump CASCADE;
        DROP FUNCTION IF EXISTS %1$s{name};
        DROP TABLE IF EXISTS %1$s{name}_stamps;
    $sql$, coalesce((SELECT relnamespace::regnamespace || '.' FROM pg_class WHERE oid = to_regclass({table})), {schema}));
END
$uninstall$;

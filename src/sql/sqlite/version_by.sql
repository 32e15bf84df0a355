SELECT CASE WHEN triggers = 6 AND any_row NOT NULL THEN printf('%x-%x-%x-%x',
    CASE WHEN ?1 IS NULL THEN any_row
        ELSE coalesce((SELECT stamp FROM {schema}.{name}_values WHERE value = {given_key}), other_values)
    END,
    (SELECT * FROM pragma_schema_version),
    length(catalog.definition),
    CASE WHEN CASE catalog.definition WHEN state.definition THEN must_count ELSE {must_count} END
        THEN (SELECT count(*) FROM {schema}.{table} watched WHERE watched.{column} = ?1)
    END
) ELSE {complaint} END
FROM {catalog} catalog LEFT JOIN {schema}.{name} state

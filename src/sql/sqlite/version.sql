SELECT CASE WHEN triggers = 3 AND any_row NOT NULL
    THEN printf('%x-%x-%x', any_row, (SELECT * FROM pragma_schema_version), length(definition))
    ELSE {complaint}
END
FROM {catalog} LEFT JOIN {schema}.{name}

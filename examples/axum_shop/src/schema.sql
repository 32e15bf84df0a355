-- The shop's tables, for SQLite and PostgreSQL alike. The program fills in the type of `id`.

CREATE TABLE IF NOT EXISTS products (
    id {serial} PRIMARY KEY,
    tenant TEXT NOT NULL,
    name TEXT NOT NULL,
    cents BIGINT NOT NULL,
    UNIQUE (tenant, name)
);

CREATE TABLE IF NOT EXISTS order_lines (
    number BIGINT NOT NULL,
    product BIGINT NOT NULL REFERENCES products ON DELETE CASCADE,
    PRIMARY KEY (number, product)
);

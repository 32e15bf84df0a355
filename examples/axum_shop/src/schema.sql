-- The shop's tables, and the triggers that raise a tenant's revision when its products change.

CREATE TABLE tenants (name TEXT PRIMARY KEY, revision INTEGER NOT NULL) WITHOUT ROWID;

CREATE TABLE products (
    id INTEGER PRIMARY KEY,
    tenant TEXT NOT NULL REFERENCES tenants,
    name TEXT NOT NULL,
    cents INTEGER NOT NULL,
    UNIQUE (tenant, name)
);

-- Past orders. They never change, so they need no trigger.
CREATE TABLE order_lines (
    number INTEGER NOT NULL,
    product INTEGER NOT NULL REFERENCES products,
    PRIMARY KEY (number, product)
) WITHOUT ROWID;

-- Triggers also see changes that are made behind the server's back.
CREATE TRIGGER product_added AFTER INSERT ON products BEGIN
    UPDATE tenants SET revision = revision + 1 WHERE name = new.tenant;
END;
CREATE TRIGGER product_changed AFTER UPDATE ON products BEGIN
    UPDATE tenants SET revision = revision + 1 WHERE name IN (old.tenant, new.tenant);
END;
CREATE TRIGGER product_removed AFTER DELETE ON products BEGIN
    UPDATE tenants SET revision = revision + 1 WHERE name = old.tenant;
END;

-- A cache can outlive its database. Revisions begin at the time in microseconds, so that a new
-- database repeats none of an old one's.
INSERT INTO tenants
SELECT column1, CAST(unixepoch('subsec') * 1e6 AS INTEGER) FROM (VALUES ('garden'), ('kitchen'));

INSERT INTO products (tenant, name, cents) VALUES
    ('garden', 'Spade', 2900), ('garden', 'Rake', 1850), ('garden', 'Gloves', 650),
    ('garden', 'Hose', 2400), ('garden', 'Twine', 240), ('garden', 'Shears', 1590),
    ('kitchen', 'Kettle', 3400), ('kitchen', 'Whisk', 590), ('kitchen', 'Ladle', 720),
    ('kitchen', 'Sieve', 880), ('kitchen', 'Skillet', 4200), ('kitchen', 'Grater', 960);

PRAGMA user_version = 1;

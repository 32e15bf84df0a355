-- Installs a watch of versioned-cache, or repairs it.
{probe};
SAVEPOINT {name};
{uninstall}CREATE TABLE {name} (any_row INTEGER, is_whole CONSTRAINT {missing} CHECK (is_whole));
CREATE TRIGGER {name}_insert AFTER INSERT ON {table} BEGIN UPDATE {name} SET any_row = random(); END;
CREATE TRIGGER {name}_update AFTER UPDATE ON {table} BEGIN UPDATE {name} SET any_row = random(); END;
CREATE TRIGGER {name}_delete AFTER DELETE ON {table} BEGIN UPDATE {name} SET any_row = random(); END;
-- If the check fails it undoes all of the above, also in a shell that goes on after an error.
INSERT OR ROLLBACK INTO {name} SELECT random(), triggers = 3 FROM {catalog};
RELEASE {name};

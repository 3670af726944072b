-- The front ends that share the catalog, each with its latest report. It stays empty on SQLite.
CREATE TABLE front_ends (
    name   TEXT PRIMARY KEY,
    report TEXT NOT NULL,
    -- In seconds since 1970, by the database's clock.
    seen   BIGINT NOT NULL
);

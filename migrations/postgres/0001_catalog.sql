-- The current version of each message. A row appears only once its shards are durable.
CREATE TABLE messages (
    id             TEXT COLLATE "C" PRIMARY KEY,
    version        TEXT NOT NULL UNIQUE,
    -- The code, layout and hash as JSON, the same as in the shards' trailers.
    manifest       TEXT NOT NULL,
    size           BIGINT NOT NULL,
    stored_bytes   BIGINT NOT NULL,
    -- A bit for each shard that is known to be absent or damaged.
    missing_shards BIGINT NOT NULL,
    -- The injected faults, as a JSON array.
    faults         TEXT NOT NULL,
    -- In seconds since 1970, as is keep_until.
    scrubbed_at    BIGINT NOT NULL
);

CREATE INDEX messages_by_scrub ON messages (scrubbed_at);

-- BLAKE3 hashes of a version's chunks, 256 to a page.
CREATE TABLE chunk_hashes (
    version TEXT NOT NULL,
    page    BIGINT NOT NULL,
    hashes  BYTEA NOT NULL,
    PRIMARY KEY (version, page)
);

-- Versions that may have shards but are no message's current one: uploads in progress, and what
-- was replaced or deleted. Only shards listed here are ever collected.
CREATE TABLE loose_versions (
    version    TEXT COLLATE "C" PRIMARY KEY,
    keep_until BIGINT NOT NULL,
    -- Set before any shard is deleted. A condemned upload can no longer be committed.
    condemned  BIGINT NOT NULL
);

CREATE TABLE settings (
    name  TEXT PRIMARY KEY,
    value TEXT NOT NULL
);

-- A blob is one immutable run of codewords, and has a row for as long as it may have shards.
CREATE TABLE blobs (
    version        TEXT PRIMARY KEY,
    -- writing, live or retired; or why it is unaccounted for. Only a retired blob is ever deleted.
    state          TEXT NOT NULL,
    -- The id that it was written for, if that is known, and its order among the versions of that id.
    message        TEXT NOT NULL,
    sequence       BIGINT NOT NULL,
    -- The version of the message that it is or was an extent of, and its place there.
    owner          TEXT NOT NULL DEFAULT '',
    extent         BIGINT NOT NULL DEFAULT 0,
    -- The code and layout as JSON, the same as in the shards' trailers. Empty until it is live.
    manifest       TEXT NOT NULL DEFAULT '',
    stored_bytes   BIGINT NOT NULL DEFAULT 0,
    -- A bit for each shard that is known to be absent.
    missing_shards BIGINT NOT NULL DEFAULT 0,
    -- What reads and repairs have found: 0 is sound, 1 damaged and 2 destroyed.
    finding        BIGINT NOT NULL DEFAULT 0,
    -- When it became unaccounted for, by the store's own clock.
    found_at       BIGINT NOT NULL DEFAULT 0,
    -- The rest are seconds since 1970: the end of a reader's or writer's lease, and of a healer's.
    keep_until     BIGINT NOT NULL DEFAULT 0,
    claimed_until  BIGINT NOT NULL DEFAULT 0,
    scrubbed_at    BIGINT NOT NULL DEFAULT 0,
    audited_at     BIGINT NOT NULL DEFAULT 0
);

INSERT INTO blobs (version, state, message, sequence, owner, manifest, stored_bytes, missing_shards, scrubbed_at, audited_at)
SELECT version, 'live', id, CAST(json_extract(manifest, '$.created') AS BIGINT), version, manifest, stored_bytes, missing_shards, scrubbed_at, scrubbed_at
FROM messages;

-- A loose version with hashes was current once. Any other may be an acknowledged upload.
INSERT INTO blobs (version, state, message, sequence, keep_until)
SELECT version, CASE
    WHEN condemned = 1 THEN 'retired'
    WHEN version IN (SELECT version FROM chunk_hashes) THEN 'superseded'
    ELSE 'writing'
END, '', 0, keep_until
FROM loose_versions;

DROP TABLE loose_versions;

CREATE INDEX blobs_by_owner ON blobs (owner, extent);
CREATE INDEX blobs_by_message ON blobs (message);
CREATE INDEX blobs_by_scrub ON blobs (scrubbed_at) WHERE state = 'live';
CREATE INDEX blobs_by_audit ON blobs (audited_at) WHERE state = 'live';
CREATE INDEX blobs_not_live ON blobs (state, version) WHERE state <> 'live';
CREATE INDEX blobs_unwell ON blobs (version) WHERE missing_shards + finding > 0;

-- A message is a name, metadata, and the live blobs whose owner is its version.
CREATE TABLE named (
    id           TEXT PRIMARY KEY,
    version      TEXT NOT NULL UNIQUE,
    sequence     BIGINT NOT NULL,
    size         BIGINT NOT NULL,
    stored_bytes BIGINT NOT NULL,
    blake3       TEXT NOT NULL,
    -- In microseconds since 1970, by the writer's clock.
    created      BIGINT NOT NULL,
    -- In seconds since 1970. Unlike created, it never goes back from one version to the next.
    modified     BIGINT NOT NULL,
    -- A JSON object of texts.
    metadata     TEXT NOT NULL,
    -- The injected faults, as a JSON array.
    faults       TEXT NOT NULL,
    -- All that decides how it fares when devices go, as JSON. Most messages share one value.
    profile      TEXT NOT NULL
);

INSERT INTO named
SELECT id, version, CAST(json_extract(manifest, '$.created') AS BIGINT), size, stored_bytes, json_extract(manifest, '$.blake3'),
    CAST(json_extract(manifest, '$.created') AS BIGINT), CAST(json_extract(manifest, '$.created') AS BIGINT) / 1000000, '{}', faults,
    '[{"inner":"' || (json_extract(manifest, '$.inner')) || '","graph":"' || (json_extract(manifest, '$.graph'))
    || '","devices":' || (json_extract(manifest, '$.devices')) || ',"missing":' || missing_shards || ',"finding":"sound"}]'
FROM messages;

DROP TABLE messages;
ALTER TABLE named RENAME TO messages;
CREATE INDEX messages_by_profile ON messages (profile, id);

-- Its sums are those of the messages. Writers only add rows, so that they never wait for each other.
CREATE TABLE tallies (
    profile      TEXT NOT NULL,
    messages     BIGINT NOT NULL,
    size         BIGINT NOT NULL,
    stored_bytes BIGINT NOT NULL
);

INSERT INTO tallies SELECT profile, COUNT(*), SUM(size), SUM(stored_bytes) FROM messages GROUP BY profile;

CREATE TRIGGER tally_insert AFTER INSERT ON messages BEGIN
    INSERT INTO tallies VALUES (NEW.profile, 1, NEW.size, NEW.stored_bytes);
END;

CREATE TRIGGER tally_delete AFTER DELETE ON messages BEGIN
    INSERT INTO tallies VALUES (OLD.profile, -1, -OLD.size, -OLD.stored_bytes);
END;

CREATE TRIGGER tally_update AFTER UPDATE OF profile ON messages BEGIN
    INSERT INTO tallies VALUES (OLD.profile, -1, -OLD.size, -OLD.stored_bytes);
    INSERT INTO tallies VALUES (NEW.profile, 1, NEW.size, NEW.stored_bytes);
END;

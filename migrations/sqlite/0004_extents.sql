-- name -> version -> extent -> blob -> shard. Users see the first two, and upkeep the last two.

-- All that decides how something fares when devices go: a JSON array with an element for each kind
-- of blob in it. Few occur, so other rows only name theirs. Two may have the same description.
CREATE TABLE profiles (
    profile     INTEGER PRIMARY KEY,
    description TEXT NOT NULL
);

-- Where the shards are: each live blob with this profile has this shard on this device.
CREATE TABLE shards (
    device  BIGINT NOT NULL,
    profile BIGINT NOT NULL,
    shard   BIGINT NOT NULL,
    PRIMARY KEY (device, profile, shard)
) WITHOUT ROWID;

-- Each name, with its current version.
CREATE TABLE new_messages (
    id           TEXT PRIMARY KEY,
    version      TEXT NOT NULL UNIQUE,
    sequence     BIGINT NOT NULL,
    size         BIGINT NOT NULL,
    stored_bytes BIGINT NOT NULL,
    codewords    BIGINT NOT NULL,
    profile      BIGINT NOT NULL,
    -- 1 if a rebuild chose this version, and 0 if its writer committed it.
    rebuilt      BIGINT NOT NULL DEFAULT 0,
    blake3       TEXT NOT NULL,
    -- In microseconds since 1970, by the writer's clock.
    created      BIGINT NOT NULL,
    -- In seconds since 1970. Unlike created, it never goes back from one version to the next.
    modified     BIGINT NOT NULL,
    -- A JSON object of texts.
    metadata     TEXT NOT NULL,
    -- JSON arrays: the injected faults, and the size of each part if it came in parts.
    faults       TEXT NOT NULL DEFAULT '[]',
    part_sizes   TEXT NOT NULL DEFAULT '[]'
);

-- A version's bytes are those of its extents, which are numbered from 0.
CREATE TABLE extents (
    version TEXT NOT NULL,
    number  BIGINT NOT NULL,
    blob    TEXT NOT NULL,
    -- Which of the blob's bytes.
    start   BIGINT NOT NULL,
    length  BIGINT NOT NULL,
    -- The blob's, so that a version's can be found without reading all its extents.
    profile BIGINT NOT NULL,
    PRIMARY KEY (version, number)
) WITHOUT ROWID;

-- The parts of the uploads that are not finished.
CREATE TABLE parts (
    upload TEXT NOT NULL,
    number BIGINT NOT NULL,
    blob   TEXT NOT NULL UNIQUE,
    PRIMARY KEY (upload, number)
) WITHOUT ROWID;

-- A blob is one immutable run of codewords, and has a row for as long as it may have shards.
CREATE TABLE new_blobs (
    version        TEXT PRIMARY KEY,
    -- writing, live, retired or lingering; or why it is unaccounted for. It is live while an extent or a part refers to it.
    state          TEXT NOT NULL,
    -- The id that it was written for, if that is known, and its order among the versions of that id.
    message        TEXT NOT NULL,
    sequence       BIGINT NOT NULL,
    -- For a conditional write: the version of which its condition held, or 'nothing'.
    replaces       TEXT NOT NULL DEFAULT '',
    -- The code and layout as JSON, the same as in the shards' trailers. Empty unless it is or was live.
    manifest       TEXT NOT NULL DEFAULT '',
    stored_bytes   BIGINT NOT NULL DEFAULT 0,
    -- A bit for each shard that is known to be absent.
    missing_shards BIGINT NOT NULL DEFAULT 0,
    -- What reads and repairs have found: 0 is sound, 1 damaged and 2 destroyed.
    finding        BIGINT NOT NULL DEFAULT 0,
    profile        BIGINT NOT NULL DEFAULT 0,
    -- When it became unaccounted for, by the store's own clock.
    found_at       BIGINT NOT NULL DEFAULT 0,
    -- The rest are seconds since 1970: the end of a reader's or writer's lease, and of a healer's.
    keep_until     BIGINT NOT NULL DEFAULT 0,
    claimed_until  BIGINT NOT NULL DEFAULT 0,
    scrubbed_at    BIGINT NOT NULL DEFAULT 0,
    audited_at     BIGINT NOT NULL DEFAULT 0
);

-- The latest blobs whose shards were deleted, so that one which turns up later is known for what it is.
CREATE TABLE collected (
    number  INTEGER PRIMARY KEY,
    version TEXT NOT NULL UNIQUE
);

-- The latest deletions, by a hash of the id. No version with a lower sequence may come back.
CREATE TABLE deletions (
    number   INTEGER PRIMARY KEY,
    id_hash  TEXT NOT NULL,
    sequence BIGINT NOT NULL
);

CREATE TEMPORARY TABLE described AS
SELECT version, '[{"inner":"' || (manifest ->> 'inner') || '","graph":"' || (manifest ->> 'graph')
    || '","devices":' || (manifest ->> 'devices') || ',"missing":' || missing_shards
    || ',"finding":"' || CASE finding WHEN 0 THEN 'sound' WHEN 1 THEN 'damaged' ELSE 'destroyed' END
    || COALESCE('","key":"' || (manifest ->> 'key'), '') || '"}]' AS description
FROM blobs WHERE state IN ('live', 'staged');

CREATE INDEX described_by_version ON described (version);

INSERT INTO profiles
SELECT ROW_NUMBER() OVER (ORDER BY description), description
FROM (SELECT description FROM described UNION SELECT profile FROM messages) AS descriptions;

INSERT INTO shards
SELECT home.value, profile, home.key FROM profiles, json_each(description, '$[0].devices') AS home
WHERE description IN (SELECT description FROM described);

INSERT INTO new_blobs
SELECT b.version, CASE state WHEN 'staged' THEN 'live' ELSE state END, message, sequence, '', manifest, stored_bytes,
    missing_shards, finding, COALESCE(p.profile, 0), found_at, keep_until, claimed_until, scrubbed_at, audited_at
FROM blobs AS b
LEFT JOIN described AS d ON d.version = b.version
LEFT JOIN profiles AS p ON p.description = d.description;

INSERT INTO parts SELECT owner, extent, version FROM blobs WHERE state = 'staged';

INSERT INTO extents
SELECT owner, ROW_NUMBER() OVER (PARTITION BY owner ORDER BY extent) - 1, b.version, 0, CAST(b.manifest ->> 'size' AS BIGINT), n.profile
FROM blobs AS b JOIN new_blobs AS n ON n.version = b.version WHERE b.state = 'live';

-- Only a message that came in parts has several extents, and the last of those is its index.
INSERT INTO new_messages
SELECT id, m.version, sequence, size, stored_bytes,
    (SELECT COALESCE(SUM(CAST(run.value ->> 'codewords' AS BIGINT)), 0) FROM blobs AS b, json_each(b.manifest, '$.runs') AS run WHERE b.owner = m.version),
    p.profile, 0, blake3, created, modified, metadata, faults,
    (SELECT '[' || COALESCE(STRING_AGG(CAST(length AS TEXT), ',' ORDER BY number), '') || ']' FROM extents AS e
     WHERE e.version = m.version AND EXISTS (SELECT 1 FROM extents WHERE version = e.version AND number = e.number + 1))
FROM messages AS m JOIN profiles AS p ON p.description = m.profile;

DROP TABLE described;
DROP TABLE messages;
DROP TABLE blobs;
DROP TABLE tallies;
ALTER TABLE new_messages RENAME TO messages;
ALTER TABLE new_blobs RENAME TO blobs;

CREATE INDEX messages_by_profile ON messages (profile, id);
-- The ids that end with their only slash, as those of buckets do.
CREATE INDEX messages_folders ON messages (id) WHERE id LIKE '%/' AND id NOT LIKE '%/%/';
CREATE INDEX extents_by_blob ON extents (blob);
CREATE INDEX extents_by_profile ON extents (version, profile) WHERE number > 0;
CREATE INDEX blobs_by_profile ON blobs (profile, version) WHERE state = 'live';
CREATE INDEX blobs_by_scrub ON blobs (scrubbed_at) WHERE state = 'live';
CREATE INDEX blobs_by_audit ON blobs (audited_at) WHERE state = 'live';
CREATE INDEX blobs_by_state ON blobs (state, version) WHERE state <> 'live';
CREATE INDEX blobs_by_message ON blobs (message, sequence) WHERE state <> 'live';
CREATE INDEX deletions_by_id ON deletions (id_hash, sequence);

-- Its sums are those of the messages and the live blobs. Writers only add rows, so that they never wait for each other.
CREATE TABLE tallies (
    profile      BIGINT NOT NULL,
    messages     BIGINT NOT NULL,
    size         BIGINT NOT NULL,
    stored_bytes BIGINT NOT NULL,
    blobs        BIGINT NOT NULL,
    blob_bytes   BIGINT NOT NULL
);

INSERT INTO tallies SELECT profile, COUNT(*), SUM(size), SUM(stored_bytes), 0, 0 FROM messages GROUP BY profile;
INSERT INTO tallies SELECT profile, 0, 0, 0, COUNT(*), SUM(stored_bytes) FROM blobs WHERE state = 'live' GROUP BY profile;

CREATE TRIGGER tally_message_insert AFTER INSERT ON messages BEGIN
    INSERT INTO tallies VALUES (NEW.profile, 1, NEW.size, NEW.stored_bytes, 0, 0);
END;

CREATE TRIGGER tally_message_delete AFTER DELETE ON messages BEGIN
    INSERT INTO tallies VALUES (OLD.profile, -1, -OLD.size, -OLD.stored_bytes, 0, 0);
END;

CREATE TRIGGER tally_message_update AFTER UPDATE OF profile ON messages BEGIN
    INSERT INTO tallies VALUES (OLD.profile, -1, -OLD.size, -OLD.stored_bytes, 0, 0);
    INSERT INTO tallies VALUES (NEW.profile, 1, NEW.size, NEW.stored_bytes, 0, 0);
END;

CREATE TRIGGER tally_blob_insert AFTER INSERT ON blobs BEGIN
    INSERT INTO tallies SELECT NEW.profile, 0, 0, 0, 1, NEW.stored_bytes WHERE NEW.state = 'live';
END;

CREATE TRIGGER tally_blob_delete AFTER DELETE ON blobs BEGIN
    INSERT INTO tallies SELECT OLD.profile, 0, 0, 0, -1, -OLD.stored_bytes WHERE OLD.state = 'live';
END;

CREATE TRIGGER tally_blob_update AFTER UPDATE OF state, profile ON blobs BEGIN
    INSERT INTO tallies SELECT OLD.profile, 0, 0, 0, -1, -OLD.stored_bytes WHERE OLD.state = 'live';
    INSERT INTO tallies SELECT NEW.profile, 0, 0, 0, 1, NEW.stored_bytes WHERE NEW.state = 'live';
END;

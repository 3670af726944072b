-- A name may have several versions, and small ones share a blob, their pack.

ALTER TABLE messages
    DROP CONSTRAINT new_messages_pkey,
    DROP CONSTRAINT new_messages_version_key,
    ADD PRIMARY KEY (version),
    -- 1 for all but a name's current version, and for every delete marker.
    ADD COLUMN past BIGINT NOT NULL DEFAULT 0,
    -- 1 for a delete marker, which has no extents.
    ADD COLUMN marker BIGINT NOT NULL DEFAULT 0,
    -- 1 if it has a version id of its own. A name has at most one version without, its null version.
    ADD COLUMN kept BIGINT NOT NULL DEFAULT 0,
    -- Only for a member of a pack. Any other version has that of its first blob.
    ADD COLUMN symbol_size BIGINT NOT NULL DEFAULT 0,
    -- Its tags, locks and settings, as a JSON object.
    ADD COLUMN attributes TEXT NOT NULL DEFAULT '{}';

DROP INDEX messages_folders;
CREATE UNIQUE INDEX messages_current ON messages (id) WHERE past = 0;
CREATE INDEX messages_past ON messages (id, sequence DESC) WHERE past = 1;
CREATE INDEX messages_past_null ON messages (id) WHERE past = 1 AND kept = 0;
-- The ids that end with their only slash, as those of buckets do.
CREATE INDEX messages_folders ON messages (id) WHERE past = 0 AND id LIKE '%/' AND id NOT LIKE '%/%/';
-- The small objects that came through S3, and have a blob each.
CREATE INDEX messages_unpacked ON messages (version)
WHERE symbol_size = 0 AND size <= 262144 AND part_sizes = '[]' AND metadata LIKE '%"etag"%';

-- The message of a pack is '.', and that of a journal '..'. No user can choose these ids.
-- The size is known of packs, of journals, of parts, and of all blobs that are written from now on.
ALTER TABLE blobs ADD COLUMN size BIGINT NOT NULL DEFAULT 0;
-- 1 if it was written for a version with an id of its own, which no later write supersedes.
ALTER TABLE blobs ADD COLUMN kept BIGINT NOT NULL DEFAULT 0;
-- 1 if its writer announced it to this catalog, which then cannot have lost all knowledge of it.
ALTER TABLE blobs ADD COLUMN announced BIGINT NOT NULL DEFAULT 0;
UPDATE blobs SET size = CAST(manifest::json ->> 'size' AS BIGINT) WHERE version IN (SELECT blob FROM parts);
CREATE INDEX blobs_shared ON blobs (message, size) WHERE state = 'live' AND message IN ('.', '..');

ALTER TABLE uploads ADD COLUMN attributes TEXT NOT NULL DEFAULT '{}';

-- What must outlive the catalog and is no version's bytes. Each goes into a journal within seconds.
CREATE TABLE facts (
    -- A version, or a word.
    key      TEXT COLLATE "C" PRIMARY KEY,
    sequence BIGINT NOT NULL,
    -- Empty for a tombstone.
    value    TEXT NOT NULL,
    -- The blob that has it, which is live for that. Empty until there is one.
    journal  TEXT COLLATE "C" NOT NULL DEFAULT '',
    -- 0 if a rebuild with a key took it from a journal without a seal.
    trusted  BIGINT NOT NULL DEFAULT 1
);

CREATE INDEX facts_by_journal ON facts (journal);
CREATE INDEX facts_tombstones ON facts (key) WHERE value = '';

-- The copies of versions and facts that lie in a blob and are not used. A tombstone stays while its key is here.
CREATE TABLE leftovers (
    blob    TEXT COLLATE "C" NOT NULL,
    key     TEXT COLLATE "C" NOT NULL,
    -- Only for a null version that a rebuild might take: the next change of that name ends it.
    id_hash TEXT COLLATE "C" NOT NULL,
    -- About how much of the blob it takes, and since when in seconds since 1970.
    bytes   BIGINT NOT NULL,
    since   BIGINT NOT NULL,
    PRIMARY KEY (key, blob)
);

CREATE INDEX leftovers_by_blob ON leftovers (blob, bytes, since);
CREATE INDEX leftovers_by_id ON leftovers (id_hash) WHERE id_hash <> '';

-- Its sums are those of the versions in each folder, without delete markers. Writers only add rows.
CREATE TABLE usage (
    folder   TEXT COLLATE "C" NOT NULL,
    versions BIGINT NOT NULL,
    bytes    BIGINT NOT NULL
);

CREATE INDEX usage_by_folder ON usage (folder);

INSERT INTO usage SELECT substr(id, 1, strpos(id, '/')), COUNT(*), SUM(size) FROM messages
WHERE strpos(id, '/') BETWEEN 4 AND 64 AND strpos(id, '/') < length(id) GROUP BY 1;

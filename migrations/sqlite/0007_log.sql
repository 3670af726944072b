-- The devices keep a log of every change, which takes the place of the records of what has ended.

-- A row for each transaction that has changed what the log keeps, until a segment has it.
CREATE TABLE outbox (
    number   INTEGER PRIMARY KEY AUTOINCREMENT,
    -- Random, so that a restored catalog can tell its own changes in the log from others.
    id       BIGINT NOT NULL UNIQUE,
    -- A JSON array.
    records  TEXT NOT NULL,
    -- The greatest sequence of a version that it has removed. A new one must be later.
    sequence BIGINT NOT NULL,
    -- 1 if a client has asked for the end of all that it retires.
    deletes  BIGINT NOT NULL,
    -- When its segment was written, in seconds since 1970. The row then stays a while for whoever waits.
    shipped  BIGINT NOT NULL DEFAULT 0
);

CREATE INDEX outbox_waiting ON outbox (shipped, number);
CREATE INDEX outbox_by_sequence ON outbox (sequence);

-- Empty for a blob of one message, and otherwise pack, journal or segment.
ALTER TABLE blobs ADD COLUMN kind TEXT NOT NULL DEFAULT '';
-- The store's epoch when it was announced or collected. It is 0 for one that is older than the log.
ALTER TABLE blobs ADD COLUMN epoch BIGINT NOT NULL DEFAULT 0;
-- The change that has retired it, if its shards must stay until the log has that.
ALTER TABLE blobs ADD COLUMN retired_by BIGINT NOT NULL DEFAULT 0;
UPDATE blobs SET kind = CASE message WHEN '.' THEN 'pack' ELSE 'journal' END, message = '' WHERE message IN ('.', '..');

DROP INDEX blobs_shared;
CREATE INDEX blobs_shared ON blobs (kind, size) WHERE state = 'live' AND kind <> '';
CREATE INDEX blobs_unused_packs ON blobs (sequence) WHERE state <> 'live' AND kind = 'pack';
ALTER TABLE blobs DROP COLUMN replaces;
ALTER TABLE blobs DROP COLUMN announced;
ALTER TABLE messages DROP COLUMN rebuilt;

INSERT INTO blobs (version, state, message, sequence) SELECT version, 'collected', '', 0 FROM collected WHERE TRUE
ON CONFLICT DO NOTHING;
DROP TABLE collected;
DROP TABLE deletions;

-- Its sums are about how much of each pack is unused. Writers only add rows.
CREATE TABLE waste (
    blob  TEXT NOT NULL,
    bytes BIGINT NOT NULL,
    -- In seconds since 1970.
    since BIGINT NOT NULL
);

CREATE INDEX waste_by_blob ON waste (blob, bytes, since);
INSERT INTO waste SELECT blob, SUM(bytes), MIN(since) FROM leftovers JOIN blobs ON version = blob WHERE kind = 'pack' GROUP BY blob;
DROP TABLE leftovers;

-- The facts whose keys are versions stay until the first checkpoint, for a rebuild that comes before it.
DROP INDEX facts_by_journal;
DROP INDEX facts_tombstones;
ALTER TABLE facts DROP COLUMN journal;
ALTER TABLE facts DROP COLUMN trusted;

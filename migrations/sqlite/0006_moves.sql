-- While a blob is being written: the devices that its shards go to, as a JSON array.
ALTER TABLE blobs ADD COLUMN homes TEXT NOT NULL DEFAULT '[]';
-- In seconds since 1970: the end of a mover's lease. A healer's claim does not keep a mover away.
ALTER TABLE blobs ADD COLUMN moving_until BIGINT NOT NULL DEFAULT 0;

CREATE INDEX messages_with_faults ON messages (version) WHERE faults <> '[]';

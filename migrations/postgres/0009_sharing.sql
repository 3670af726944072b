-- Several versions and parts may share a blob, and a version that came in parts needs no blob to say so.

-- The upload whose parts are its extents. It is empty if there was none, or if the last extent is an index that names it.
ALTER TABLE messages ADD COLUMN upload TEXT NOT NULL DEFAULT '';

ALTER TABLE parts DROP CONSTRAINT parts_blob_key;
CREATE INDEX parts_by_blob ON parts (blob);

-- The size of its parts.
ALTER TABLE uploads ADD COLUMN bytes BIGINT NOT NULL DEFAULT 0;
UPDATE uploads SET bytes = (SELECT COALESCE(SUM(size), 0) FROM parts JOIN blobs ON version = blob WHERE upload = uploads.upload);

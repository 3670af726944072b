-- Several versions and parts may share a blob, and a version that came in parts needs no blob to say so.

-- The upload whose parts are its extents. It is empty if there was none, or if the last extent is an index that names it.
ALTER TABLE messages ADD COLUMN upload TEXT NOT NULL DEFAULT '';

CREATE TABLE new_parts (
    upload TEXT NOT NULL,
    number BIGINT NOT NULL,
    blob   TEXT NOT NULL,
    PRIMARY KEY (upload, number)
) WITHOUT ROWID;

INSERT INTO new_parts SELECT * FROM parts;
DROP TABLE parts;
ALTER TABLE new_parts RENAME TO parts;
CREATE INDEX parts_by_blob ON parts (blob);

-- The size of its parts.
ALTER TABLE uploads ADD COLUMN bytes BIGINT NOT NULL DEFAULT 0;
UPDATE uploads SET bytes = (SELECT COALESCE(SUM(size), 0) FROM parts JOIN blobs ON version = blob WHERE upload = uploads.upload);

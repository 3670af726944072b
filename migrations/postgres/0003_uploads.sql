-- A message that is arriving in parts. Each part so far is a blob in the state 'staged', whose
-- owner is the upload and whose extent is the part's number.
CREATE TABLE uploads (
    upload     TEXT COLLATE "C" PRIMARY KEY,
    message    TEXT COLLATE "C" NOT NULL,
    -- In seconds since 1970: when it began, and when its latest part came.
    created    BIGINT NOT NULL,
    touched_at BIGINT NOT NULL,
    sealed     BIGINT NOT NULL,
    -- A JSON object of texts.
    metadata   TEXT NOT NULL
);

CREATE INDEX uploads_by_message ON uploads (message, upload);
CREATE INDEX uploads_by_age ON uploads (touched_at);

-- The ids that end with their only slash, as those of buckets do.
CREATE INDEX messages_folders ON messages (id) WHERE id LIKE '%/' AND id NOT LIKE '%/%/';

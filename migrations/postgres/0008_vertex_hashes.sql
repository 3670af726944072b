-- The hashes of the left vertices of an unsealed codeword, which verify its local reads. They can be made
-- again from the codeword, so a row may be lacking.
CREATE TABLE vertex_hashes (
    blob     TEXT COLLATE "C" NOT NULL REFERENCES blobs (version) ON DELETE CASCADE,
    codeword BIGINT NOT NULL,
    hashes   BYTEA NOT NULL,
    PRIMARY KEY (blob, codeword)
);

//! What a trailer holds, before its format protects it.

use crate::blob::manifest::{ChunkHash, Manifest};

/// What every shard begins and ends with.
pub(super) const MAGIC: &[u8; 8] = b"TANNERY\0";

/// The manifest's length, the number of chunks, and the format.
pub(super) const LENGTHS_BYTES: usize = 12;

/// The lengths, 32 bytes with which the format vouches for the trailer, and the magic.
pub const FOOTER_BYTES: usize = LENGTHS_BYTES + 32 + MAGIC.len();

/// What every shard of a blob ends with.
#[derive(Debug, Clone, PartialEq)]
pub struct Trailer {
    pub manifest: Manifest,
    pub hashes: Vec<ChunkHash>,
}

pub(super) struct Contents {
    /// The manifest's JSON, and the hashes.
    pub bytes: Vec<u8>,
    pub lengths: [u8; LENGTHS_BYTES],
}

impl Trailer {
    pub(super) fn contents(&self, format: u32) -> Contents {
        let mut bytes = self.manifest.to_json().into_bytes();
        let words = [bytes.len() as u32, self.hashes.len() as u32, format].map(u32::to_le_bytes);
        bytes.extend(self.hashes.as_flattened());
        Contents { bytes, lengths: std::array::from_fn(|index| words.as_flattened()[index]) }
    }
}

//! The last bytes of a shard, which say how long its trailer is and how to open it.

use super::contents::{FOOTER_BYTES, LENGTHS_BYTES, MAGIC, Trailer};
use super::{plain, sealed};
use crate::blob::keys::{KeyId, MissingKey};
use crate::blob::manifest::{ChunkHash, Manifest};

/// No valid trailer is longer, so a damaged length cannot exhaust memory.
const MAX_TRAILER_BYTES: u64 = 128 << 20;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum TrailerError {
    #[error("the shard does not end with a trailer")]
    Absent,
    #[error("the shard's trailer is damaged: {0}")]
    Damaged(String),
    #[error("the shard has format {0}, which this version of Tannery does not know")]
    Format(u32),
    #[error("{0}")]
    Key(#[from] MissingKey),
    #[error("the shard could not be read: {0}")]
    Unreadable(String),
    #[error(
        "its shards are there, but their trailers are too damaged, or disagree too much, to say what it is"
    )]
    Undecided,
}

impl TrailerError {
    /// Whether the blob may be perfectly good, so that nothing may be deleted for this.
    pub fn is_inconclusive(&self) -> bool {
        !matches!(self, Self::Absent | Self::Damaged(_))
    }
}

/// What the last bytes of a shard claim.
pub struct Footer {
    pub manifest_bytes: usize,
    pub trailer_bytes: usize,
    pub key: Option<KeyId>,
}

impl Footer {
    pub fn parse(end: &[u8]) -> Result<Self, TrailerError> {
        let footer = end.last_chunk::<FOOTER_BYTES>().filter(|footer| footer.ends_with(MAGIC));
        let footer = footer.ok_or(TrailerError::Absent)?;
        let [manifest, chunks, format] = [0, 1, 2].map(|word| u32::from_le_bytes(footer.as_chunks().0[word]));
        let key = match format {
            _ if plain::NUMBERS.contains(&format) => None,
            _ if sealed::NUMBERS.contains(&format) => {
                Some(KeyId(std::array::from_fn(|index| footer[LENGTHS_BYTES + index])))
            }
            _ => return Err(TrailerError::Format(format)),
        };
        match trailer_size(manifest.into(), chunks.into(), key.is_some()) {
            size @ ..=MAX_TRAILER_BYTES => {
                Ok(Self { manifest_bytes: manifest as usize, trailer_bytes: size as usize, key })
            }
            size => Err(TrailerError::Damaged(format!("it claims {size} bytes"))),
        }
    }
}

fn trailer_size(manifest_bytes: u64, chunks: u64, is_sealed: bool) -> u64 {
    let framing = FOOTER_BYTES + if is_sealed { sealed::TRAILER_EXTRA_BYTES } else { 0 };
    manifest_bytes + chunks * size_of::<ChunkHash>() as u64 + framing as u64
}

impl Trailer {
    /// The size of the trailer of a blob with this manifest and this many chunks.
    pub fn size(manifest: &Manifest, chunks: usize) -> usize {
        trailer_size(manifest.to_json().len() as u64, chunks as u64, manifest.key.is_some()) as usize
    }
}

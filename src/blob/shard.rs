//! The bytes of a shard: a header, checksummed symbols, and a trailer. `docs/format.md` specifies them.
//!
//! Reads take the layout from the catalog and trust neither header nor trailer. Those exist so
//! that a lost catalog can be rebuilt.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::{ChunkHash, Layout, Manifest};
use crate::device::Version;

const MAGIC: &[u8; 8] = b"TANNERY\0";

pub const FORMAT: u32 = 1;

pub const HEADER_BYTES: usize = 32;

pub const CHECKSUM_BYTES: usize = 4;

/// The end of the trailer: two lengths, the format, a hash of the trailer so far, and the magic.
pub const FOOTER_BYTES: usize = 12 + blake3::OUT_LEN + MAGIC.len();

/// No valid trailer is longer, so a damaged length cannot exhaust memory.
const MAX_TRAILER_BYTES: usize = 128 << 20;

/// The end of the year 9999, beyond which dates cannot be written.
const LATEST_CREATION: u64 = 253_402_300_799_000_000;

pub fn header(version: Version, shard: usize) -> Vec<u8> {
    [&MAGIC[..], &FORMAT.to_le_bytes(), &(shard as u32).to_le_bytes(), &version.0.to_be_bytes()].concat()
}

/// Checksums for the symbols of one codeword. Each is bound to its place, so that a symbol from
/// another message, version, codeword or slot fails it.
#[derive(Debug, Clone, Copy)]
pub struct Checksums(u64);

impl Checksums {
    pub fn new(version: Version, codeword: usize) -> Self {
        let mut key = [0; 24];
        key[..16].copy_from_slice(&version.0.to_be_bytes());
        key[16..].copy_from_slice(&(codeword as u64).to_le_bytes());
        Self(xxh3_64(&key))
    }

    pub fn of(self, slot: usize, symbol: &[u8]) -> [u8; CHECKSUM_BYTES] {
        (xxh3_64_with_seed(symbol, self.0.wrapping_add(slot as u64)) as u32).to_le_bytes()
    }

    /// The symbol of a record, if its checksum holds.
    pub fn verify(self, slot: usize, record: &[u8]) -> Option<&[u8]> {
        let (symbol, checksum) = record.split_last_chunk()?;
        (self.of(slot, symbol) == *checksum).then_some(symbol)
    }
}

/// What every shard of a version ends with.
#[derive(Debug, Clone, PartialEq)]
pub struct Trailer {
    pub manifest: Manifest,
    pub hashes: Vec<ChunkHash>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum TrailerError {
    #[error("the shard does not end with a trailer")]
    Absent,
    #[error("the shard has format {0}, and this version of Tannery reads format {FORMAT}")]
    Format(u32),
    #[error("the shard's trailer is damaged: {0}")]
    Damaged(String),
}

impl Trailer {
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = self.manifest.to_json().into_bytes();
        let lengths = [bytes.len() as u32, self.hashes.len() as u32, FORMAT];
        bytes.extend(self.hashes.as_flattened());
        bytes.extend(lengths.into_iter().flat_map(u32::to_le_bytes));
        bytes.extend(blake3::hash(&bytes).as_bytes());
        bytes.extend(MAGIC);
        bytes
    }

    /// The size of the trailer of a version with this manifest and this many chunks.
    pub fn size(manifest: &Manifest, chunks: usize) -> usize {
        manifest.to_json().len() + chunks * size_of::<ChunkHash>() + FOOTER_BYTES
    }

    /// The sizes of the manifest and of the whole trailer, from bytes that end where a shard ends.
    pub fn sizes(end: &[u8]) -> Result<(usize, usize), TrailerError> {
        let footer = end.last_chunk::<FOOTER_BYTES>().filter(|footer| footer.ends_with(MAGIC));
        let words = footer.ok_or(TrailerError::Absent)?.as_chunks().0;
        let [manifest, chunks, format] = [0, 1, 2].map(|word| u32::from_le_bytes(words[word]));
        if format != FORMAT {
            return Err(TrailerError::Format(format));
        }
        let size =
            u64::from(manifest) + u64::from(chunks) * size_of::<ChunkHash>() as u64 + FOOTER_BYTES as u64;
        if size > MAX_TRAILER_BYTES as u64 {
            return Err(TrailerError::Damaged(format!("it claims {size} bytes")));
        }
        Ok((manifest as usize, size as usize))
    }

    /// Parses bytes that end where a shard ends.
    pub fn parse(end: &[u8]) -> Result<Self, TrailerError> {
        let damaged = |cause: &dyn std::fmt::Display| TrailerError::Damaged(cause.to_string());
        let (manifest_size, size) = Self::sizes(end)?;
        let start = end.len().checked_sub(size).ok_or_else(|| damaged(&"it is cut short"))?;
        let (hashed, rest) = end[start..].split_at(size - blake3::OUT_LEN - MAGIC.len());
        if !rest.starts_with(blake3::hash(hashed).as_bytes()) {
            return Err(damaged(&"its hash does not match"));
        }
        let manifest: Manifest =
            serde_json::from_slice(&hashed[..manifest_size]).map_err(|error| damaged(&error))?;
        let hashes: Vec<ChunkHash> = hashed[manifest_size..size - FOOTER_BYTES].as_chunks().0.to_vec();
        if Layout::new(&manifest).map_err(|error| damaged(&error))?.chunks() != hashes.len() {
            return Err(damaged(&"it has the wrong number of hashes"));
        }
        if manifest.created > LATEST_CREATION {
            return Err(damaged(&"its date is out of range"));
        }
        Ok(Self { manifest, hashes })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::blob::Run;

    fn trailer() -> Trailer {
        Trailer { manifest: Manifest::example("ä \"b\"", Version(7)), hashes: vec![[9; 32]] }
    }

    #[test]
    fn a_checksum_is_bound_to_its_place() {
        let record = [&b"symbol"[..], &Checksums::new(Version(1), 2).of(3, b"symbol")].concat();
        let verifies = |version, codeword, slot| {
            Checksums::new(Version(version), codeword).verify(slot, &record).is_some()
        };
        assert_eq!(
            [verifies(1, 2, 3), verifies(0, 2, 3), verifies(1, 3, 3), verifies(1, 2, 4)],
            [true, false, false, false]
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn a_trailer_parses_after_any_records(records: Vec<u8>) {
            prop_assert_eq!(Trailer::parse(&[records, trailer().to_bytes()].concat()), Ok(trailer()));
        }

        #[test]
        fn any_changed_byte_or_cut_is_noticed(place: prop::sample::Index, mask in 1u8..) {
            let mut bytes = trailer().to_bytes();
            let place = place.index(bytes.len());
            prop_assert!(Trailer::parse(&bytes[..place]).is_err() && Trailer::parse(&bytes[place + 1..]).is_err());
            bytes[place] ^= mask;
            prop_assert!(Trailer::parse(&bytes).is_err());
        }

        #[test]
        fn a_well_hashed_but_senseless_manifest_is_refused_or_usable(
            size in prop_oneof![0..20_000u64, any::<u64>()],
            symbol_size in prop_oneof![0..4usize, any::<usize>()],
            shards in 0..20usize,
            runs in prop::collection::vec((prop_oneof![Just(16), Just(32), any::<usize>()], prop_oneof![0..3usize, any::<usize>()]), 0..3),
        ) {
            let runs: Vec<Run> = runs.into_iter().map(|(vertices, codewords)| Run { vertices, codewords }).collect();
            let hashes = vec![[0; 32]; runs.iter().map(|run| run.codewords % 3).sum()];
            let manifest = Manifest { size, symbol_size, devices: (0..shards).collect(), runs, ..trailer().manifest };
            if let Ok(parsed) = Trailer::parse(&Trailer { manifest, hashes }.to_bytes()) {
                let layout = Layout::new(&parsed.manifest).unwrap();
                prop_assert_eq!(layout.segments().map(|segment| segment.size() as u64).sum::<u64>(), size);
            }
        }
    }
}

//! The bytes of a shard: a header, records, and a trailer. `docs/format.md` specifies them.
//!
//! Reads take the layout from the catalog and trust neither header nor trailer. Those exist so
//! that a lost catalog can be rebuilt.

mod plain;
mod sealed;
mod shuffle;
mod trailer;

use std::fmt::Debug;
use std::sync::Arc;

use plain::Plain;
use sealed::Sealed;
pub(super) use trailer::{FOOTER_BYTES, Footer};
pub use trailer::{Trailer, TrailerError};

use super::Key;
use super::placement::Placement;
use crate::code::StoredCode;
use crate::device::Version;

const MAGIC: &[u8; 8] = b"TANNERY\0";

pub(super) const HEADER_BYTES: usize = 32;

/// What a record holds besides its symbol.
pub(super) fn check_bytes(is_sealed: bool) -> usize {
    if is_sealed { sealed::TAG_BYTES } else { plain::CHECKSUM_BYTES }
}

/// How one blob lies in its shards.
pub trait Format: Debug + Send + Sync {
    fn number(&self) -> u32;

    fn version(&self) -> Version;

    /// Whether records are secret, shuffled and beyond forgery, so that one which opens is right.
    fn is_sealed(&self) -> bool;

    fn records(&self, codeword: usize) -> Box<dyn Records + '_>;

    /// Where a shard keeps its records of a codeword.
    fn order(&self, code: &StoredCode, placement: &Placement, shard: usize) -> Order;

    /// The same, if it takes no work.
    fn order_if_known(&self, code: &StoredCode, shard: usize) -> Option<Order>;

    /// The end of every shard. The same trailer always gives the same bytes.
    fn write_trailer(&self, trailer: &Trailer) -> Vec<u8>;

    /// The manifest's JSON and the hashes, from a trailer's bytes, if those are as they were written.
    fn open_trailer(&self, bytes: &[u8]) -> Option<Vec<u8>>;
}

impl dyn Format {
    #[allow(clippy::new_ret_no_self, reason = "a trait object cannot be returned bare")]
    pub fn new(version: Version, key: Option<&Key>) -> Arc<dyn Format> {
        match key {
            Some(key) => Arc::new(Sealed::new(version, key)),
            None => Arc::new(Plain(version)),
        }
    }

    pub(super) fn header(&self, shard: usize) -> Vec<u8> {
        let numbers = [self.number(), shard as u32].map(u32::to_le_bytes);
        [MAGIC, numbers.as_flattened(), &self.version().0.to_be_bytes()].concat()
    }
}

/// The records of one codeword. Each is a symbol followed by a check that binds it to its place, so
/// that a record from another blob, codeword or slot fails.
pub trait Records {
    /// Turns a symbol, with room for the check after it, into its record.
    fn close(&self, slot: usize, record: &mut [u8]);

    /// Says whether the check holds. If so, the record now starts with its symbol.
    fn open(&self, slot: usize, record: &mut [u8]) -> bool;

    /// Changes a record's symbol by `change`, and covers that up as well as anyone can who has no key.
    fn falsify(&self, slot: usize, record: &mut [u8], change: &mut dyn FnMut(&mut [u8]));
}

/// For a shard's symbols of a codeword, ranked by slot, the record that holds each.
#[derive(Debug, Clone, Default)]
pub struct Order(Option<Arc<[u32]>>);

impl Order {
    pub fn record(&self, rank: usize) -> usize {
        self.0.as_ref().map_or(rank, |records| records[rank] as usize)
    }
}

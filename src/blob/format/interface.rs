//! What every format does.

use std::fmt::Debug;
use std::sync::Arc;

use super::contents::{MAGIC, Trailer};
use crate::blob::CodewordSpan;
use crate::blob::layout::HEADER_BYTES;
use crate::device::BlobName;

/// How one blob lies in its shards.
pub trait Format: Debug + Send + Sync {
    fn number(&self) -> u32;

    fn name(&self) -> BlobName;

    /// Whether records are secret, shuffled and beyond forgery, so that one which opens is right.
    fn is_sealed(&self) -> bool;

    fn records(&self, codeword: usize) -> Box<dyn Records + '_>;

    /// Where a shard keeps its records of a codeword.
    fn order(&self, span: &CodewordSpan, shard: usize) -> Order;

    /// The same, if it takes next to no work.
    fn order_if_known(&self, span: &CodewordSpan, shard: usize) -> Option<Order>;

    /// The end of every shard. The same trailer always gives the same bytes.
    fn write_trailer(&self, trailer: &Trailer) -> Vec<u8>;

    /// The manifest's JSON and the hashes, from a trailer's bytes, if those are as they were written.
    fn open_trailer(&self, bytes: &[u8]) -> Option<Vec<u8>>;
}

/// What a shard begins with, given the blob's first codeword.
pub fn header(format: &dyn Format, first: &CodewordSpan, shard: usize) -> Vec<u8> {
    let numbers = [format.number(), shard as u32].map(u32::to_le_bytes);
    let mut header = [MAGIC, numbers.as_flattened(), &format.name().0.to_be_bytes()].concat();
    header.resize(first.bytes_of(shard, 0..0).start as usize, 0);
    header
}

/// Whether these bytes are the header of a shard of this blob, in whichever format.
pub fn is_header_of(name: BlobName, bytes: &[u8]) -> bool {
    bytes.len() == HEADER_BYTES && bytes.starts_with(MAGIC) && bytes.ends_with(&name.0.to_be_bytes())
}

/// The records of one codeword. Each is the symbols from some slot on, followed by a check that binds
/// them to their place, so that a record from another blob, codeword or slot fails.
pub trait Records {
    fn close(&self, slot: usize, symbols: &[u8], record: &mut [u8]);

    /// Says whether the check holds. If it does not, `symbols` may hold anything.
    fn open(&self, slot: usize, record: &[u8], symbols: &mut [u8]) -> bool;

    /// Changes a record's symbols by `change`, and covers that up as well as anyone can who has no key.
    fn falsify(&self, slot: usize, record: &mut [u8], change: &mut dyn FnMut(&mut [u8]));
}

/// For a shard's records of a codeword, ranked by slot, the place of each.
#[derive(Debug, Clone, Default)]
pub struct Order(pub(super) Option<Arc<[u32]>>);

impl Order {
    pub fn record(&self, rank: usize) -> usize {
        self.0.as_ref().map_or(rank, |records| records[rank] as usize)
    }
}

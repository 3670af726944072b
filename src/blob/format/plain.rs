//! Formats 1 and 3: symbols as they are, each with a checksum, in slot order.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::contents::{Contents, FOOTER_BYTES, MAGIC, Trailer};
use super::interface::{Format, Order, Records};
use crate::blob::CodewordSpan;
use crate::device::BlobName;

/// For an affine plane, and for an array code. A release that does not know array codes must not take
/// their shards for damaged ones.
pub const NUMBERS: [u32; 2] = [1, 3];

pub const CHECKSUM_BYTES: usize = 4;

#[derive(Debug)]
pub struct Plain {
    pub name: BlobName,
    pub number: u32,
}

impl Format for Plain {
    fn number(&self) -> u32 {
        self.number
    }

    fn name(&self) -> BlobName {
        self.name
    }

    fn is_sealed(&self) -> bool {
        false
    }

    fn records(&self, codeword: usize) -> Box<dyn Records + '_> {
        let mut place = [0; 24];
        place[..16].copy_from_slice(&self.name.0.to_be_bytes());
        place[16..].copy_from_slice(&(codeword as u64).to_le_bytes());
        Box::new(Checksums(xxh3_64(&place)))
    }

    fn order(&self, _: &CodewordSpan, _: usize) -> Order {
        Order::default()
    }

    fn order_if_known(&self, _: &CodewordSpan, _: usize) -> Option<Order> {
        Some(Order::default())
    }

    fn write_trailer(&self, trailer: &Trailer) -> Vec<u8> {
        let Contents { mut bytes, lengths } = trailer.contents(self.number);
        bytes.extend(lengths);
        bytes.extend(blake3::hash(&bytes).as_bytes());
        bytes.extend(MAGIC);
        bytes
    }

    fn open_trailer(&self, bytes: &[u8]) -> Option<Vec<u8>> {
        let (hashed, hash) = bytes.strip_suffix(MAGIC)?.split_last_chunk::<{ blake3::OUT_LEN }>()?;
        (blake3::hash(hashed) == *hash).then(|| bytes[..bytes.len() - FOOTER_BYTES].to_vec())
    }
}

/// The seed of one codeword's checksums.
struct Checksums(u64);

impl Checksums {
    fn of(&self, slot: usize, symbol: &[u8]) -> [u8; CHECKSUM_BYTES] {
        (xxh3_64_with_seed(symbol, self.0.wrapping_add(slot as u64)) as u32).to_le_bytes()
    }
}

impl Records for Checksums {
    fn close(&self, slot: usize, symbol: &[u8], record: &mut [u8]) {
        let (start, checksum) = record.split_at_mut(symbol.len());
        start.copy_from_slice(symbol);
        checksum.copy_from_slice(&self.of(slot, symbol));
    }

    fn open(&self, slot: usize, record: &[u8], symbol: &mut [u8]) -> bool {
        let (stored, checksum) = record.split_at(symbol.len());
        symbol.copy_from_slice(stored);
        self.of(slot, stored) == checksum
    }

    fn falsify(&self, slot: usize, record: &mut [u8], change: &mut dyn FnMut(&mut [u8])) {
        let (symbol, checksum) = record.split_at_mut(record.len() - CHECKSUM_BYTES);
        // Real damage stays visible under simulated lies.
        let was_valid = self.of(slot, symbol) == *checksum;
        change(symbol);
        checksum.copy_from_slice(&self.of(slot, symbol));
        checksum[0] ^= u8::from(!was_valid);
    }
}

//! The ends of a blob's shards, which were written alike, and putting one together from several.

use std::io;
use std::ops::Range;

use crate::blob::format::is_header_of;
use crate::blob::layout::HEADER_BYTES;
use crate::device::{BlobName, Devices, Work};

/// Copies are compared this much at a time, so that memory holds one trailer and not sixteen.
const WINDOW_BYTES: usize = 1 << 20;

/// One shard, as the holder of a copy of the trailer.
#[derive(Debug, Clone, Copy)]
pub(super) struct Holder {
    pub device: usize,
    pub size: u64,
}

/// Reads the shards of one blob.
#[derive(Clone, Copy)]
pub(super) struct Copies<'a> {
    pub devices: &'a Devices,
    pub name: BlobName,
}

impl Copies<'_> {
    /// The last `length` bytes of each shard, or all of a shorter one.
    pub fn ends(&self, holders: &[Holder], length: usize) -> Vec<io::Result<Vec<u8>>> {
        self.read(holders, |holder| holder.size.saturating_sub(length as u64)..holder.size)
    }

    /// The last `length` bytes as most of the shards have them, byte by byte.
    pub fn assemble(&self, holders: &[Holder], length: usize) -> Vec<u8> {
        let holders: Vec<Holder> =
            holders.iter().copied().filter(|holder| holder.size >= length as u64).collect();
        let mut assembled = Vec::new();
        for start in (0..length).step_by(WINDOW_BYTES) {
            let size = WINDOW_BYTES.min(length - start);
            let windows = self.read(&holders, |holder| {
                let offset = holder.size - (length - start) as u64;
                offset..offset + size as u64
            });
            let whole: Vec<&[u8]> =
                windows.iter().flatten().map(Vec::as_slice).filter(|window| window.len() == size).collect();
            if whole.is_empty() {
                break;
            }
            assembled.extend(most_common_bytes(&whole));
        }
        assembled
    }

    /// Whether any of the shards begins as one of this blob's must, or might if it could be read.
    pub fn may_be_shards(&self, holders: &[Holder]) -> bool {
        let headers = self.read(holders, |_| 0..HEADER_BYTES as u64);
        headers.iter().any(|header| header.as_ref().map_or(true, |bytes| is_header_of(self.name, bytes)))
    }

    fn read(&self, holders: &[Holder], range: impl Fn(&Holder) -> Range<u64>) -> Vec<io::Result<Vec<u8>>> {
        let name = self.name;
        let mut batch = self.devices.batch(Work::Read, None);
        for holder in holders {
            let ranges = [range(holder)];
            match self.devices.get(holder.device) {
                Ok(device) => batch.add(device, move |device| device.read(name, &ranges).into_result()),
                Err(error) => batch.add_result(Err(error)),
            }
        }
        batch.wait(0)
    }
}

/// At each place, the byte that most copies have. The copies have one length.
pub(super) fn most_common_bytes(copies: &[&[u8]]) -> Vec<u8> {
    let length = copies.first().map_or(0, |copy| copy.len());
    let mut votes = Vec::with_capacity(copies.len());
    let elect = |place: usize| {
        votes.clear();
        votes.extend(copies.iter().map(|copy| copy[place]));
        most_common(&mut votes)
    };
    (0..length).map(elect).collect()
}

/// Where no two votes agree, each bit is elected by itself, which mends flips of different bits.
fn most_common(votes: &mut [u8]) -> u8 {
    votes.sort_unstable();
    match votes.chunk_by(u8::eq).max_by_key(|run| run.len()) {
        Some([byte, _, ..]) => *byte,
        _ => (0..u8::BITS)
            .map(|bit| 1 << bit)
            .filter(|mask| 2 * votes.iter().filter(|&vote| vote & mask != 0).count() > votes.len())
            .sum(),
    }
}

//! The bytes of an upload that wait to be encoded.
//!
//! They are kept in chunks. A block for a whole codeword would mostly be memory that an earlier upload
//! has used, and so take its full size however few bytes had arrived.

use crate::blob::{Block, CHUNK_BYTES};

#[derive(Debug, Default)]
pub(in crate::service) struct Buffer {
    /// All but the last are full.
    chunks: Vec<Block>,
    length: usize,
}

impl Buffer {
    pub fn len(&self) -> usize {
        self.length
    }

    pub fn is_empty(&self) -> bool {
        self.length == 0
    }

    pub fn append(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let (number, filled) = (self.length / CHUNK_BYTES, self.length % CHUNK_BYTES);
            if filled == 0 {
                self.chunks.push(Block::used(CHUNK_BYTES));
            }
            let (fitting, rest) = bytes.split_at(bytes.len().min(CHUNK_BYTES - filled));
            self.chunks[number][filled..][..fitting.len()].copy_from_slice(fitting);
            (self.length, bytes) = (self.length + fitting.len(), rest);
        }
    }

    /// Removes up to `count` bytes from the front.
    pub fn take(&mut self, count: usize) -> Self {
        let mut front = std::mem::take(self);
        for (start, chunk) in (0..).step_by(CHUNK_BYTES).zip(front.pieces()) {
            self.append(chunk.get(count.saturating_sub(start)..).unwrap_or_default());
        }
        front.length = front.length.min(count);
        front.chunks.truncate(front.length.div_ceil(CHUNK_BYTES));
        front
    }

    pub fn pieces(&self) -> impl Iterator<Item = &[u8]> {
        let starts = (0..).step_by(CHUNK_BYTES);
        starts.zip(&self.chunks).map(|(start, chunk)| &chunk[..CHUNK_BYTES.min(self.length - start)])
    }
}

#[test]
fn what_is_left_starts_a_new_chunk() {
    let bytes: Vec<u8> = (0..4 * CHUNK_BYTES + 5).map(|index| (index % 251) as u8).collect();
    let mut buffer = Buffer::default();
    bytes.chunks(100_001).for_each(|piece| buffer.append(piece));
    assert_eq!(buffer.len(), bytes.len());

    let (first, rest) = bytes.split_at(CHUNK_BYTES + 7);
    for (expected, count) in [(first, first.len()), (rest, usize::MAX)] {
        assert!(buffer.take(count).pieces().eq(expected.chunks(CHUNK_BYTES)));
    }
    assert!(buffer.is_empty());
}

//! The bytes of an upload that wait to be encoded.
//!
//! They are kept in chunks. A block for a whole codeword would mostly be memory that an earlier upload
//! has used, and so take its full size however few bytes had arrived.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::blob::CHUNK_BYTES;

/// Enough for two codewords of the default code.
const MAX_SPARE_CHUNKS: usize = 96;

/// Empty chunks, which are kept because fresh pages cost more than filling them does.
#[derive(Debug, Clone, Default)]
pub(in crate::service) struct SpareChunks(Arc<Mutex<Vec<Vec<u8>>>>);

pub(in crate::service) struct Buffer {
    /// All but the last are full.
    chunks: Vec<Vec<u8>>,
    spares: SpareChunks,
}

impl SpareChunks {
    pub fn release(&self) {
        let chunks = std::mem::take(&mut *self.0.lock());
        drop(chunks);
    }

    fn take(&self) -> Vec<u8> {
        let spare = self.0.lock().pop();
        spare.unwrap_or_else(|| Vec::with_capacity(CHUNK_BYTES))
    }

    fn keep(&self, mut chunk: Vec<u8>) {
        chunk.clear();
        let mut spares = self.0.lock();
        if spares.len() < MAX_SPARE_CHUNKS {
            spares.push(chunk);
        }
    }
}

impl Buffer {
    pub fn new(spares: SpareChunks) -> Self {
        Self { chunks: Vec::new(), spares }
    }

    pub fn len(&self) -> usize {
        self.chunks.last().map_or(0, |last| (self.chunks.len() - 1) * CHUNK_BYTES + last.len())
    }

    pub fn is_empty(&self) -> bool {
        self.chunks.is_empty()
    }

    pub fn append(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let last = self.chunks.pop_if(|last| last.len() < CHUNK_BYTES);
            let mut chunk = last.unwrap_or_else(|| self.spares.take());
            let (fitting, rest) = bytes.split_at(bytes.len().min(CHUNK_BYTES - chunk.len()));
            chunk.extend_from_slice(fitting);
            self.chunks.push(chunk);
            bytes = rest;
        }
    }

    /// Removes up to `count` bytes from the front, and shows them to `take` a chunk at a time.
    pub fn drain(&mut self, mut count: usize, mut take: impl FnMut(&[u8])) {
        for chunk in std::mem::take(&mut self.chunks) {
            let (taken, rest) = chunk.split_at(chunk.len().min(count));
            if !taken.is_empty() {
                take(taken);
            }
            count -= taken.len();
            self.append(rest);
            self.spares.keep(chunk);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_drain_starts_a_new_chunk() {
        let bytes: Vec<u8> = (0..4 * CHUNK_BYTES + 5).map(|index| (index % 251) as u8).collect();
        let mut buffer = Buffer::new(SpareChunks::default());
        bytes.chunks(100_001).for_each(|piece| buffer.append(piece));
        assert_eq!(buffer.len(), bytes.len());

        let (first, rest) = bytes.split_at(CHUNK_BYTES + 7);
        for (expected, count) in [(first, first.len()), (rest, usize::MAX)] {
            let mut chunks = Vec::new();
            buffer.drain(count, |chunk| chunks.push(chunk.to_vec()));
            assert!(chunks.iter().eq(expected.chunks(CHUNK_BYTES)));
        }
        assert!(buffer.is_empty());
    }

    #[test]
    fn only_so_many_chunks_are_kept() {
        let spares = SpareChunks::default();
        let mut buffer = Buffer::new(spares.clone());
        buffer.append(&vec![1; (MAX_SPARE_CHUNKS + 3) * CHUNK_BYTES]);
        buffer.drain(usize::MAX, |_| ());
        assert_eq!(spares.0.lock().len(), MAX_SPARE_CHUNKS);
    }
}

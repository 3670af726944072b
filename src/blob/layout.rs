//! How a blob is cut into codewords and chunks, and where those lie in the shards.

use std::ops::Range;
use std::sync::Arc;

use super::format::{HEADER_BYTES, check_bytes};
use super::placement::{MAX_SHARDS, Place, Placement};
use super::{Manifest, Run};
use crate::code::{CodeError, CodeSpec, Codeword, Sharding, StoredCode};

/// The unit of verification. Chunks are counted from the start of each codeword's message bytes.
pub const CHUNK_BYTES: usize = 256 << 10;

/// The codewords of a blob.
#[derive(Debug)]
pub struct Layout {
    size: u64,
    /// The first codeword of each run, and the run's length.
    runs: Vec<(CodewordSpan, usize)>,
}

/// One codeword of a blob: which bytes it holds, and where it lies in the shards.
#[derive(Debug, Clone)]
pub struct CodewordSpan {
    pub number: usize,
    pub code: Arc<StoredCode>,
    pub placement: Arc<Placement>,
    pub symbol_size: usize,
    /// The blob's bytes in this codeword. The rest of its capacity is zeros.
    pub bytes: Range<u64>,
    /// The number of chunks in earlier codewords.
    pub first_chunk: usize,
    /// The number of records of earlier codewords in each shard.
    first_records: [u64; MAX_SHARDS],
    check_bytes: usize,
}

impl Layout {
    pub const MAX_CODEWORDS: usize = 1 << 16;

    /// Checks the manifest as it goes, for it may come from a damaged shard.
    pub fn new(manifest: &Manifest) -> Result<Self, CodeError> {
        let Manifest { inner, graph, symbol_size, size, .. } = *manifest;
        let shards = CodeError::check("the number of shards", manifest.devices.len(), 1..=MAX_SHARDS)?;
        CodeError::check("the first symbol_size", manifest.first_symbol_size(), 1..=1 << 16)?;
        let mut runs: Vec<(CodewordSpan, usize)> = Vec::new();
        for &Run { vertices, codewords } in &manifest.runs {
            let code = StoredCode::get(CodeSpec { inner, graph, vertices })?;
            CodeError::check("symbol_size", symbol_size, 1..=Codeword::max_symbol_size(&code))?;
            if inner.as_array().is_some() {
                Sharding::new(code.clone(), shards)?;
            }
            let mut first =
                CodewordSpan::first(code, shards, symbol_size, check_bytes(manifest.key.is_some()));
            if let Some((before, count)) = runs.last() {
                first = CodewordSpan {
                    code: first.code,
                    placement: first.placement,
                    ..before.advanced(*count, size)
                };
            }
            CodeError::check("the number of codewords", codewords, 1..=Self::MAX_CODEWORDS - first.number)?;
            runs.push((first, codewords));
        }
        let holds_message = runs.last().is_some_and(|(first, count)| {
            let last = first.advanced(count - 1, size).bytes;
            last.end == size && (last.start < size || last.start == 0)
        });
        if !holds_message {
            return Err(CodeError::Impossible(format!("the codewords do not fit a message of {size} bytes")));
        }
        Ok(Self { size, runs })
    }

    pub fn codewords(&self) -> usize {
        self.runs.iter().map(|(_, count)| count).sum()
    }

    pub fn span(&self, number: usize) -> Option<CodewordSpan> {
        let (first, _) = self.runs.iter().find(|(first, count)| number < first.number + count)?;
        Some(first.advanced(number - first.number, self.size))
    }

    pub fn spans(&self) -> impl Iterator<Item = CodewordSpan> + '_ {
        (0..).map_while(|number| self.span(number))
    }

    /// The codeword that holds a byte of the message.
    pub fn span_at(&self, byte: u64) -> Option<CodewordSpan> {
        let (first, _) =
            self.runs.iter().rfind(|(first, _)| first.bytes.start <= byte && byte < self.size)?;
        Some(first.advanced(((byte - first.bytes.start) / first.capacity() as u64) as usize, self.size))
    }

    /// The first codeword's code.
    pub fn code(&self) -> &StoredCode {
        &self.runs[0].0.code
    }

    fn last(&self) -> CodewordSpan {
        let (first, count) = &self.runs[self.runs.len() - 1];
        first.advanced(count - 1, self.size)
    }

    pub fn chunks(&self) -> usize {
        self.last().chunks().end
    }

    /// Where a codeword starts in a shard. After the last comes the trailer.
    pub fn offset_of(&self, codeword: usize, shard: usize) -> u64 {
        self.span(codeword)
            .map_or_else(|| self.trailer_offset(shard), |span| span.bytes_of(shard, 0..0).start)
    }

    /// Where a shard's records end and its trailer starts.
    pub fn trailer_offset(&self, shard: usize) -> u64 {
        let last = self.last();
        last.offset(Place { shard, record: last.placement.records(shard) })
    }
}

impl CodewordSpan {
    fn first(code: Arc<StoredCode>, shards: usize, symbol_size: usize, check_bytes: usize) -> Self {
        let placement = Placement::get(&code, shards);
        Self {
            number: 0,
            code,
            placement,
            symbol_size,
            bytes: 0..0,
            first_chunk: 0,
            first_records: [0; MAX_SHARDS],
            check_bytes,
        }
    }

    /// The codeword `steps` further on, if all between have this one's code.
    fn advanced(&self, steps: usize, size: u64) -> Self {
        let start = self.bytes.start + steps as u64 * self.capacity() as u64;
        let mut first_records = self.first_records;
        for (shard, first) in first_records.iter_mut().enumerate().take(self.placement.shards()) {
            *first += steps as u64 * self.placement.records(shard) as u64;
        }
        Self {
            number: self.number + steps,
            bytes: start..size.min(start + self.capacity() as u64),
            first_chunk: self.first_chunk + steps * self.capacity().div_ceil(CHUNK_BYTES),
            first_records,
            ..self.clone()
        }
    }

    fn capacity(&self) -> usize {
        self.code.dimension() * self.symbol_size
    }

    /// How many of the message's bytes the codeword holds.
    pub fn size(&self) -> usize {
        (self.bytes.end - self.bytes.start) as usize
    }

    /// The codeword's chunks, as counted through the message.
    pub fn chunks(&self) -> Range<usize> {
        self.first_chunk..self.first_chunk + self.size().div_ceil(CHUNK_BYTES)
    }

    pub fn record_size(&self) -> usize {
        self.symbol_size + self.check_bytes
    }

    /// The size of all its records.
    pub fn stored_bytes(&self) -> u64 {
        (self.code.length() * self.record_size()) as u64
    }

    /// Where consecutive records lie in their shard.
    pub fn bytes_of(&self, shard: usize, records: Range<usize>) -> Range<u64> {
        self.offset(Place { shard, record: records.start })..self.offset(Place { shard, record: records.end })
    }

    fn offset(&self, place: Place) -> u64 {
        HEADER_BYTES as u64
            + (self.first_records[place.shard] + place.record as u64) * self.record_size() as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::blob::{Blob, Key, Keys};
    use crate::blob::{CodeChoice, Sizing};
    use crate::device::BlobName;

    /// The size of the shards of a message with a long id, when its size is or is not known beforehand.
    fn stored_bytes(size: u64, is_announced: bool, key: Option<&Key>) -> u64 {
        let sizing = Sizing::new(CodeChoice::default(), key.is_some()).unwrap();
        let fits_one = size < (sizing.largest().dimension() * sizing.symbol_size(None)) as u64;
        let symbol_size = sizing.symbol_size((is_announced || fits_one).then_some(size));
        let (mut remaining, mut runs) = (size as usize, Vec::new());
        while remaining > 0 {
            let code = sizing.next_code(symbol_size, remaining, size);
            remaining = remaining.saturating_sub(code.dimension() * symbol_size);
            Run::extend(&mut runs, code.spec().vertices);
        }
        let example = Manifest::example(&"x".repeat(100), BlobName(1));
        let manifest = Manifest {
            size,
            symbol_size,
            runs,
            key: key.map(Key::id),
            sequence: Some(example.created),
            ..example
        };
        Blob::new(manifest, &Keys::default()).unwrap().stored_bytes()
    }

    #[test]
    fn overhead_stays_within_its_bound_at_every_size() {
        for (key, mut size, bound) in [(None, 256 << 10, 2.95), (Some(&Key::new([0; 32])), 1 << 20, 3.1)] {
            while size < 6u64 << 30 {
                for is_announced in [true, false] {
                    let ratio = stored_bytes(size, is_announced, key) as f64 / size as f64;
                    assert!(ratio <= bound, "{ratio} at {size} bytes");
                }
                size += size / 301 + 1;
            }
        }
    }

    #[test]
    fn a_ten_megabyte_message_is_one_large_codeword() {
        let sizing = Sizing::new(CodeChoice::default(), false).unwrap();
        assert_eq!(sizing.symbol_size(Some(10_000_000)), 103);
        assert_eq!(sizing.next_code(103, 10_000_000, 10_000_000).length(), 261_120);
    }
}

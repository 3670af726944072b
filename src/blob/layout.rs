//! How a blob is cut into codewords and chunks, and where those lie in the shards.

use std::ops::Range;
use std::sync::Arc;

use super::format::{check_bytes, has_pages};
use super::placement::{MAX_SHARDS, Place, Placement};
use super::{Manifest, Run, ShardSet};
use crate::code::{ArrayShape, CodeError, CodeSpec, Codeword, Sharding, StoredCode};

pub const HEADER_BYTES: usize = 32;

/// The unit of verification, except in format 5. Chunks are counted from the start of each codeword's message bytes.
pub const CHUNK_BYTES: usize = 256 << 10;

/// The unit in which a disk fails. Records of just this size are kept in line with the disk's pages.
pub const DISK_PAGE_BYTES: usize = 4096;

/// A codeword's code and sizes.
#[derive(Debug, Clone)]
pub struct Shape {
    pub code: Arc<StoredCode>,
    pub symbol_size: usize,
    /// In format 5: how many symbols a record has.
    pub page: Option<usize>,
}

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
    /// Whether it has format 5.
    pub is_paged: bool,
    /// How many symbols a record has. They are those of consecutive slots, from a multiple of this on.
    pub page: usize,
    /// The blob's bytes in this codeword. The rest of its capacity is zeros.
    pub bytes: Range<u64>,
    /// The number of chunks in earlier codewords.
    pub first_chunk: usize,
    /// Where its records begin in each shard.
    starts: [u64; MAX_SHARDS],
    check_bytes: usize,
}

impl Run {
    /// Adds a codeword to the end of the `runs` of a blob that has this size of symbol.
    pub fn extend(runs: &mut Vec<Self>, shape: &Shape, symbol_size: usize) {
        let (vertices, page) = (shape.code.spec().vertices, shape.page);
        let symbol_size = Some(shape.symbol_size).filter(|&own| own != symbol_size);
        match runs.last_mut() {
            Some(run) if (run.vertices, run.page, run.symbol_size) == (vertices, page, symbol_size) => {
                run.codewords += 1
            }
            _ => runs.push(Self { vertices, codewords: 1, page, symbol_size }),
        }
    }
}

impl Shape {
    pub fn capacity(&self) -> usize {
        self.code.dimension() * self.symbol_size
    }

    /// The size of all its records.
    pub fn stored_bytes(&self, is_sealed: bool) -> usize {
        let length = self.code.length();
        length * self.symbol_size + length / self.page.unwrap_or(1) * check_bytes(is_sealed)
    }

    /// Whether each record is as large as a page of the disk.
    pub(super) fn is_aligned(&self) -> bool {
        self.page.is_some_and(|page| page * self.symbol_size + check_bytes(true) == DISK_PAGE_BYTES)
    }

    /// The size of a shard's header, if this is the first codeword.
    pub(super) fn header_bytes(&self) -> usize {
        if self.is_aligned() { DISK_PAGE_BYTES } else { HEADER_BYTES }
    }
}

impl Layout {
    /// A codeword of pages is short, and has only one hash.
    pub fn max_codewords(is_paged: bool) -> usize {
        if is_paged { 3 << 20 } else { 1 << 16 }
    }

    /// Checks the manifest as it goes, for it may come from a damaged shard.
    pub fn new(manifest: &Manifest) -> Result<Self, CodeError> {
        let (size, is_sealed) = (manifest.size, manifest.key.is_some());
        let shards = CodeError::check("the number of shards", manifest.devices.len(), 1..=MAX_SHARDS)?;
        CodeError::check("the first symbol_size", manifest.first_symbol_size(), 1..=1 << 16)?;
        let (mut runs, is_paged) = (Vec::<(CodewordSpan, usize)>::new(), manifest.is_paged());
        for run in &manifest.runs {
            let shape = shape_of(manifest, run, is_paged)?;
            let before = runs.last().map(|(first, count)| first.advanced(count - 1, size));
            let first = CodewordSpan::after(before.as_ref(), shape, shards, is_sealed, size);
            let most = Self::max_codewords(is_paged) - first.number;
            runs.push((first, CodeError::check("the number of codewords", run.codewords, 1..=most)?));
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

    pub fn first(&self) -> &CodewordSpan {
        &self.runs[0].0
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
        last.bytes_of(shard, 0..last.records_in(shard)).end
    }
}

fn shape_of(manifest: &Manifest, run: &Run, is_paged: bool) -> Result<Shape, CodeError> {
    let Manifest { inner, graph, .. } = *manifest;
    let code = StoredCode::get(CodeSpec { inner, graph, vertices: run.vertices })?;
    let symbol_size = run.symbol_size.unwrap_or(manifest.symbol_size);
    CodeError::check("symbol_size", symbol_size, 1..=Codeword::max_symbol_size(&code))?;
    if inner.as_array().is_some() {
        Sharding::new(code.clone(), manifest.devices.len())?;
    }
    let fits_format = match run.page {
        Some(page) => has_pages(inner, manifest.key.is_some()) && ArrayShape::STRIP.is_multiple_of(page),
        None => !is_paged && run.symbol_size.is_none(),
    };
    match fits_format {
        true => Ok(Shape { code, symbol_size, page: run.page }),
        false => Err(CodeError::Impossible("the codewords' pages do not fit their format".into())),
    }
}

impl CodewordSpan {
    /// The codeword that follows another, or else the first, in a blob that has at least `size` bytes.
    pub fn after(before: Option<&Self>, shape: Shape, shards: usize, is_sealed: bool, size: u64) -> Self {
        let (number, start, first_chunk, starts) = match before.map(|before| before.advanced(1, size)) {
            Some(next) => (next.number, next.bytes.start, next.first_chunk, next.starts),
            None => (0, 0, 0, [shape.header_bytes() as u64; MAX_SHARDS]),
        };
        Self {
            number,
            bytes: start..size.min(start + shape.capacity() as u64),
            placement: Placement::get(&shape.code, shards),
            code: shape.code,
            symbol_size: shape.symbol_size,
            is_paged: shape.page.is_some(),
            page: shape.page.unwrap_or(1),
            first_chunk,
            starts,
            check_bytes: check_bytes(is_sealed),
        }
    }

    /// The codeword `steps` further on, if all between have this one's shape.
    fn advanced(&self, steps: usize, size: u64) -> Self {
        let start = self.bytes.start + steps as u64 * self.capacity() as u64;
        let mut starts = self.starts;
        for (shard, start) in starts.iter_mut().enumerate().take(self.placement.shards()) {
            *start += steps as u64 * (self.records_in(shard) * self.record_size()) as u64;
        }
        Self {
            number: self.number + steps,
            bytes: start..size.min(start + self.capacity() as u64),
            first_chunk: self.first_chunk + steps * self.chunks_in(self.capacity()),
            starts,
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
        self.first_chunk..self.first_chunk + self.chunks_in(self.size())
    }

    fn chunks_in(&self, bytes: usize) -> usize {
        bytes.div_ceil(if self.is_paged { self.capacity() } else { CHUNK_BYTES })
    }

    /// The size of the symbols in a record.
    pub fn page_bytes(&self) -> usize {
        self.page * self.symbol_size
    }

    pub fn record_size(&self) -> usize {
        self.page_bytes() + self.check_bytes
    }

    pub fn records(&self) -> usize {
        self.code.length() / self.page
    }

    /// How many records hold any of the message's bytes.
    pub(super) fn filled_records(&self) -> usize {
        self.size().div_ceil(self.page_bytes())
    }

    pub(super) fn records_in(&self, shard: usize) -> usize {
        self.placement.symbols(shard) / self.page
    }

    /// The slots of the records that hold some of its bytes.
    pub(super) fn slots_of(&self, bytes: &Range<usize>) -> Range<usize> {
        bytes.start / self.page_bytes() * self.page..bytes.end.div_ceil(self.page_bytes()) * self.page
    }

    /// The shards that hold any of some slots.
    pub(super) fn shards_of(&self, slots: &Range<usize>) -> ShardSet {
        let holds_any = |&shard: &usize| !self.placement.ranks_within(shard, slots).is_empty();
        (0..self.placement.shards()).filter(holds_any).collect()
    }

    /// The shard that holds a slot, and the rank by slot of its record there.
    pub(super) fn rank_of(&self, slot: usize) -> Place {
        let Place { shard, rank } = self.placement.place(slot);
        Place { shard, rank: rank >> self.page.trailing_zeros() }
    }

    /// The ranks of a shard's records among `slots`, which must be those of whole records.
    pub(super) fn ranks_within(&self, shard: usize, slots: &Range<usize>) -> Range<usize> {
        let Range { start, end } = self.placement.ranks_within(shard, slots);
        start / self.page..end / self.page
    }

    /// The first slot of each of a shard's records, from a rank on.
    pub(super) fn first_slots(&self, shard: usize, rank: usize) -> impl Iterator<Item = usize> + '_ {
        self.placement.slots(shard, rank * self.page, self.page)
    }

    /// The size of all its records.
    pub fn stored_bytes(&self) -> u64 {
        (self.records() * self.record_size()) as u64
    }

    /// Where consecutive records lie in their shard.
    pub fn bytes_of(&self, shard: usize, records: Range<usize>) -> Range<u64> {
        let offset = |record: usize| self.starts[shard] + record as u64 * self.record_size() as u64;
        offset(records.start)..offset(records.end)
    }
}

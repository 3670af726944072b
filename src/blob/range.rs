//! Reading some of a codeword's bytes, verified, without decoding the codeword.

use std::ops::Range;

use bytes::Bytes;

use super::chunks::matches_hashes;
use super::mend::mend;
use super::peel::peel;
use super::{Block, CHUNK_BYTES, ChunkHash, CodewordReader, CodewordSpan, Interest, Lies, Source, Traffic};
use crate::code::{Decoder, LocalRead, VertexHashes};

/// With more shards out than this, most symbols have no line that avoids them all.
const MENDABLE_LOSSES: usize = 2;

/// The order of so few records is worked out in a moment.
const FEW_RECORDS: usize = 4096;

/// How much a read expects to go wrong.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Care {
    /// Nothing: the hashes make the checksums redundant, so they are skipped.
    Hasty,
    /// Symbols that cannot be read are rebuilt from lines.
    Mending,
}

/// Some of a codeword's bytes, if they could be verified. `hashes` are those of all its chunks; a
/// sealed blob needs none, since a record whose tag holds is right.
pub fn read_range(
    source: &Source,
    span: &CodewordSpan,
    hashes: &[ChunkHash],
    wanted: Range<usize>,
    care: Care,
) -> (Option<Bytes>, Traffic) {
    let chunks = wanted.start / CHUNK_BYTES..wanted.end.div_ceil(CHUNK_BYTES);
    let verified = match source.format.is_sealed() {
        true => wanted.clone(),
        false => chunks.start * CHUNK_BYTES..span.size().min(chunks.end * CHUNK_BYTES),
    };
    let (bytes, traffic) = read_unverified(source, span, verified.clone(), care);
    let is_right = |bytes: &Bytes| source.format.is_sealed() || matches_hashes(bytes, &hashes[chunks]);
    let within = wanted.start - verified.start..wanted.end - verified.start;
    (bytes.filter(is_right).map(|bytes| bytes.slice(within)), traffic)
}

/// Some of a codeword's bytes, if they could be read. Unless it is sealed, the caller must check them against a hash.
pub fn read_unverified(
    source: &Source,
    span: &CodewordSpan,
    wanted: Range<usize>,
    care: Care,
) -> (Option<Bytes>, Traffic) {
    let (slots, mut reader) =
        (span.slots_of(&wanted), CodewordReader::new(source, span, source.blob.tolerance));
    let is_array = span.code.spec().inner.as_array().is_some();
    let mendable = if is_array { span.placement.local_losses() } else { MENDABLE_LOSSES };
    let is_hopeless = |reader: &CodewordReader| {
        reader.lost().len() > mendable && !reader.lost().within(span.shards_of(&slots)).is_empty()
    };
    if source.is_dense(span, slots.len()) && is_hopeless(&reader) {
        return (None, reader.traffic);
    }
    let mut symbols = Block::used(slots.len() * span.symbol_size);
    let holes = reader.read_run(slots.clone(), care == Care::Mending, &mut symbols);
    let mut holes = Vec::from_iter(holes.into_iter().flat_map(|first| first..first + span.page));
    holes.sort_unstable();
    let is_whole = match (holes.is_empty(), care) {
        (true, _) => true,
        (false, Care::Hasty) => false,
        (false, Care::Mending) if span.is_paged && is_hopeless(&reader) => false,
        (false, Care::Mending) if is_array => peel(&mut reader, span, slots.clone(), &mut symbols, &holes),
        (false, Care::Mending) => mend(&mut reader, span, slots.clone(), &mut symbols, &holes),
    };
    (is_whole.then(|| cut(symbols, slots.start * span.symbol_size, wanted)), reader.traffic)
}

/// Some bytes of a codeword of pages, if all are intact and can be had without waiting. This never blocks.
pub fn read_if_cached(
    source: &Source,
    span: &CodewordSpan,
    wanted: Range<usize>,
) -> (Option<Bytes>, Traffic) {
    if !span.is_paged || span.records() > FEW_RECORDS || !source.injections().is_empty() {
        return (None, Traffic::default());
    }
    let (slots, mut reader) =
        (span.slots_of(&wanted), CodewordReader::new(source, span, source.blob.tolerance));
    if !reader.lost().with(source.missing).within(span.shards_of(&slots)).is_empty() {
        return (None, Traffic::default());
    }
    reader.never_waits = true;
    let mut symbols = Block::used(slots.len() * span.symbol_size);
    let is_whole = reader.read_run(slots.clone(), true, &mut symbols).is_empty();
    (is_whole.then(|| cut(symbols, slots.start * span.symbol_size, wanted)), reader.traffic)
}

/// The `wanted` bytes of a codeword, out of those from `first` on.
fn cut(symbols: Block, first: usize, wanted: Range<usize>) -> Bytes {
    Bytes::from_owner(symbols).slice(wanted.start - first..wanted.end - first)
}

/// The most queries that [`read_by_vertices`] may take, unless decoding the codeword would be about as cheap.
pub fn local_budget(span: &CodewordSpan, wanted: &Range<usize>) -> Option<usize> {
    let (degree, most) = (span.code.tanner().graph().degree(), span.code.length() / 2);
    let mut is_met = vec![false; span.code.spec().vertices];
    positions_of(span, wanted).take(most).for_each(|position| is_met[position / degree] = true);
    let vertices_whole = degree * is_met.into_iter().filter(|&is_met| is_met).count();
    let is_short = positions_of(span, wanted).len() < most;
    (is_short && vertices_whole <= most).then(|| most.min(vertices_whole + LocalRead::DEFAULT_MAX_QUERIES))
}

/// Some bytes whose chunk has silent errors, each symbol verified at its left vertex.
pub fn read_by_vertices(
    source: &Source,
    span: &CodewordSpan,
    hashes: &VertexHashes,
    wanted: Range<usize>,
    budget: usize,
    interest: Interest,
) -> (Option<Bytes>, Traffic, Lies) {
    let positions: Vec<usize> = positions_of(span, &wanted).collect();
    let mut reader = CodewordReader::new(source, span, span.placement.local_losses());
    (reader.interest, reader.merges_queries) = (interest, true);
    let read = LocalRead { max_queries: budget, ..LocalRead::seeded(Decoder::Verified, 0) };
    let is_possible =
        span.placement.could_read_locally(read.decoder, positions[0], reader.lost().with(source.missing));
    let verified = is_possible.then(|| read.verify_all(span.code.tanner(), hashes, &mut reader, &positions));
    let Some((symbols, refuted)) = verified.flatten() else { return (None, reader.traffic, Lies::default()) };
    let lies = reader.count_lies(refuted.into_iter().map(|position| span.code.slot(position)));
    let skipped = wanted.start % span.symbol_size;
    (Some(Bytes::from(symbols).slice(skipped..skipped + wanted.len())), reader.traffic, lies)
}

fn positions_of(span: &CodewordSpan, bytes: &Range<usize>) -> impl ExactSizeIterator<Item = usize> {
    let slots = bytes.start / span.symbol_size..bytes.end.div_ceil(span.symbol_size);
    slots.map(|slot| span.code.position_of_symbol(slot))
}

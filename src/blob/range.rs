//! Reading some of a codeword's bytes, verified, without decoding the codeword.

use std::ops::Range;

use bytes::Bytes;

use super::mend::Patch;
use super::{CHUNK_BYTES, ChunkHash, CodewordReader, CodewordSpan, Source, Traffic};

/// With more shards out than this, most symbols have no line that avoids them all.
const MENDABLE_LOSSES: usize = 2;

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
    let slots = wanted.start / span.symbol_size..wanted.end.div_ceil(span.symbol_size);
    let mut reader = CodewordReader::new(source, span, source.blob.tolerance);
    let mendable = match span.code.spec().inner.as_array() {
        Some(_) => span.placement.local_losses(),
        None => MENDABLE_LOSSES,
    };
    if reader.lost().len() > mendable && source.is_dense(span, slots.len()) {
        return (None, reader.traffic);
    }
    let mut patch = Patch::read(&mut reader, span, slots.clone(), care == Care::Mending);
    if !(patch.is_whole() || care == Care::Mending && patch.mend(&mut reader)) {
        return (None, reader.traffic);
    }
    let (bytes, first) = (Bytes::from(patch.into_symbols()), slots.start * span.symbol_size);
    (Some(bytes.slice(wanted.start - first..wanted.end - first)), reader.traffic)
}

pub(super) fn matches_hashes(bytes: &[u8], hashes: &[ChunkHash]) -> bool {
    bytes.chunks(CHUNK_BYTES).map(|chunk| ChunkHash::from(blake3::hash(chunk))).eq(hashes.iter().copied())
}

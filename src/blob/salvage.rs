//! Saving what can still be verified of a codeword that cannot be recovered.

use std::ops::Range;

use super::layout::{CHUNK_BYTES, CodewordSpan};
use super::manifest::ChunkHash;
use super::range::matches_hashes;
use super::reader::CodewordReader;
use super::source::Source;
use crate::code::Codeword;

/// Reads and decodes as far as it can, and returns the ranges of the codeword's message that are certainly right.
pub fn salvage(
    source: &Source,
    span: &CodewordSpan,
    hashes: &[ChunkHash],
    codeword: &mut Codeword,
) -> Vec<Range<usize>> {
    let (mut reader, size) = (CodewordReader::new(source, span, 0), span.symbol_size);
    reader.read_run(0..span.code.length(), true, |slot, symbol| codeword.set_slot(slot, symbol));
    // A record whose tag holds is right, so a sealed message is saved symbol by symbol.
    let mut right: Vec<Range<usize>> = Vec::new();
    if source.format.is_sealed() {
        let slots = (0..span.size().div_ceil(size)).filter(|&slot| codeword.slot(slot).is_some());
        right.extend(slots.map(|slot| slot * size..span.size().min((slot + 1) * size)));
    } else {
        let matching = |codeword: &Codeword| -> Vec<Range<usize>> {
            let chunks = (0..).step_by(CHUNK_BYTES).map(|start| start..span.size().min(start + CHUNK_BYTES));
            let is_right = |(chunk, hash): &(Range<usize>, _)| {
                matches_hashes(&codeword.message()[chunk.clone()], &[*hash])
            };
            chunks.zip(hashes.iter().copied()).filter(is_right).map(|(chunk, _)| chunk).collect()
        };
        // A decoder that fails may have mended some chunks, or spoilt some.
        let mut decoded = codeword.clone();
        decoded.decode();
        for chunk in matching(&decoded) {
            codeword.message_mut()[chunk.clone()].copy_from_slice(&decoded.message()[chunk]);
        }
        right = matching(codeword);
    }
    right.dedup_by(|next, last| (last.end == next.start).then(|| last.end = next.end).is_some());
    right
}

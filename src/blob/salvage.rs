//! Saving what can still be verified of a codeword that cannot be recovered.

use std::ops::Range;

use super::chunks::matches_hashes;
use super::{CHUNK_BYTES, CodewordReader, CodewordSpan, Errand, Source};
use crate::code::Codeword;

/// Reads and decodes as far as it can, and returns the ranges of the codeword's message that are certainly right.
pub fn salvage(
    source: &Source,
    span: &CodewordSpan,
    errand: &Errand,
    codeword: &mut Codeword,
) -> Vec<Range<usize>> {
    let (mut reader, size) = (CodewordReader::new(source, span, 0), span.symbol_size);
    reader.read_codeword(codeword);
    // A record whose tag holds is right.
    let chunks = if source.format.is_sealed() { Vec::new() } else { keep_verified(span, errand, codeword) };
    codeword.fill_erasures(&|| errand.interest.lasts());
    let slots = (0..span.size().div_ceil(size)).filter(|&slot| codeword.slot(slot).is_some());
    let mut right: Vec<Range<usize>> =
        slots.map(|slot| slot * size..span.size().min((slot + 1) * size)).collect();
    // A chunk may end inside a symbol that is not known whole.
    for (start, bytes) in chunks {
        codeword.message_mut()[start..][..bytes.len()].copy_from_slice(&bytes);
        right.push(start..start + bytes.len());
    }
    right.sort_by_key(|range| range.start);
    right
        .dedup_by(|next, last| (last.end >= next.start).then(|| last.end = last.end.max(next.end)).is_some());
    right
}

/// Leaves only the symbols that a hash accepts. Returns the chunks that theirs accept, each with its offset.
fn keep_verified(span: &CodewordSpan, errand: &Errand, codeword: &mut Codeword) -> Vec<(usize, Vec<u8>)> {
    let (is_wanted, size) = (|| errand.interest.lasts(), span.symbol_size);
    // A decoder that fails may have mended some parts, or spoilt some.
    let mut decoded = codeword.clone();
    decoded.decode_while(&is_wanted);
    let right_chunk = |(start, hash): (usize, &_)| {
        let copies =
            [&*codeword, &decoded].map(|copy| &copy.message()[start..span.size().min(start + CHUNK_BYTES)]);
        let right = copies.into_iter().find(|bytes| matches_hashes(bytes, std::slice::from_ref(hash)))?;
        Some((start, right.to_vec()))
    };
    let chunks: Vec<_> =
        (0..).step_by(CHUNK_BYTES).zip(&errand.chunk_hashes).filter_map(right_chunk).collect();
    match &errand.vertex_hashes {
        Some(hashes) => span.placement.sharding().keep_verified(codeword, &decoded, hashes, &is_wanted),
        None => codeword.erase_slots(0..span.code.length()),
    }
    for (start, bytes) in &chunks {
        let first = start.div_ceil(size);
        let symbols = bytes.get(first * size - start..).unwrap_or_default().chunks_exact(size);
        symbols.zip(first..).for_each(|(symbol, slot)| codeword.set_slot(slot, Some(symbol)));
    }
    chunks
}

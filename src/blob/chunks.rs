//! The hashes by which the catalog vouches for a codeword's message. Part of the stored format.
//!
//! A codeword of pages is one chunk, and its hash is that of its tags, which costs its writer nothing.

use super::format::{Format, TAG_BYTES};
use super::{CHUNK_BYTES, ChunkHash, CodewordSpan};

/// `message` has all of the codeword's message symbols.
pub(super) fn hashes_of(format: &dyn Format, span: &CodewordSpan, message: &[u8]) -> Vec<ChunkHash> {
    if !span.is_paged {
        return plain_hashes(&message[..span.size()]).collect();
    }
    // A wrong guess is sealed under the nonce of the right bytes, so these records must never leave here.
    let (records, mut record) = (format.records(span.number), vec![0; span.record_size()]);
    let tag = |(number, page): (usize, &[u8])| {
        records.close(number * span.page, page, &mut record);
        *record.last_chunk().expect("a sealed record has a tag")
    };
    let pages = message.chunks_exact(span.page_bytes()).take(span.filled_records());
    hashes_of_tags(&Vec::from_iter(pages.enumerate().map(tag)))
}

pub(super) fn hashes_of_tags(tags: &[[u8; TAG_BYTES]]) -> Vec<ChunkHash> {
    Vec::from_iter((!tags.is_empty()).then(|| blake3::hash(tags.as_flattened()).into()))
}

/// Whether these are the chunks that have these hashes, in a format without pages.
pub(super) fn matches_hashes(bytes: &[u8], hashes: &[ChunkHash]) -> bool {
    plain_hashes(bytes).eq(hashes.iter().copied())
}

fn plain_hashes(bytes: &[u8]) -> impl Iterator<Item = ChunkHash> {
    bytes.chunks(CHUNK_BYTES).map(|chunk| blake3::hash(chunk).into())
}

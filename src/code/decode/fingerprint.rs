//! Short linear images of symbols.
//!
//! Errors are located from the linear relations among syndromes, and a linear image keeps those
//! relations at a cost that does not grow with the symbol. It may add false ones, so every
//! correction is checked on the full symbols.

/// Folds `symbol` into `words`. A symbol that fits is copied as it is.
pub(super) fn fold(symbol: &[u8], words: &mut [u64]) {
    words.fill(0);
    let (whole, rest) = symbol.as_chunks();
    let mut turn = 0;
    let mut take = |bytes: u64| {
        words[turn] = xorshift(words[turn]) ^ bytes;
        turn = if turn + 1 < words.len() { turn + 1 } else { 0 };
    };
    whole.iter().for_each(|&bytes| take(u64::from_le_bytes(bytes)));
    if !rest.is_empty() {
        take(little_endian(rest));
    }
}

/// [`fold`] into one word.
pub(super) fn short(symbol: &[u8]) -> u64 {
    symbol.chunks(8).fold(0, |word, bytes| xorshift(word) ^ little_endian(bytes))
}

/// Up to eight bytes as a word.
pub(super) fn little_endian(bytes: &[u8]) -> u64 {
    match bytes.first_chunk() {
        Some(&whole) => u64::from_le_bytes(whole),
        None => bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)),
    }
}

/// Marsaglia's linear map of full period: with it, a repeating error pattern does not cancel.
fn xorshift(word: u64) -> u64 {
    let word = word ^ word << 13;
    let word = word ^ word >> 7;
    word ^ word << 17
}

//! The best guesses at a codeword that cannot be recovered, for a caller who has hashes of its own.

use super::{CodewordReader, CodewordSpan, Source};
use crate::code::Codeword;

/// The message as it is stored, and as far as it decodes. A decoder that fails mends some symbols, and may spoil others.
pub fn remains(source: &Source, span: &CodewordSpan, codeword: &mut Codeword) -> [Vec<u8>; 2] {
    let mut reader = CodewordReader::new(source, span, 0);
    reader.read_codeword(codeword);
    let stored = codeword.message()[..span.size()].to_vec();
    codeword.decode();
    [stored, codeword.message()[..span.size()].to_vec()]
}

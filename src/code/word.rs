//! The paper's "word": a labelling of the edges, over any alphabet, that need not be a codeword.

use std::ops::Range;

use super::error::assert_below;
use super::{Alphabet, CodeError, Letter, SymbolSource, Symbols};

/// One symbol for each position of a [`TannerCode`](super::TannerCode).
///
/// A reference to it is a [`SymbolSource`], so the local decoders can read it. The stored codes
/// have [`Codeword`](super::Codeword) instead, which also knows its code and its erasures.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Word {
    alphabet: Alphabet,
    symbol_size: usize,
    symbols: Vec<u8>,
}

impl Word {
    /// Zeros, in the smallest symbols that have this many planes.
    pub(super) fn zeroed(alphabet: Alphabet, length: usize, planes: usize) -> Result<Self, CodeError> {
        let symbol_size = if alphabet == Alphabet::BINARY { planes.div_ceil(8) } else { 2 * planes };
        CodeError::check("the size of a word", length * symbol_size, 1..=super::Codeword::MAX_BYTES)?;
        Ok(Self { alphabet, symbol_size, symbols: vec![0; length * symbol_size] })
    }

    /// The symbol at a position.
    ///
    /// # Panics
    ///
    /// If the position is not below N.
    pub fn symbol(&self, position: usize) -> &[u8] {
        &self.symbols[self.bytes_of(position)]
    }

    #[track_caller]
    fn bytes_of(&self, position: usize) -> Range<usize> {
        assert_below("position", position, self.symbols.len() / self.symbol_size);
        position * self.symbol_size..(position + 1) * self.symbol_size
    }

    /// The letter in one plane of a position.
    ///
    /// # Panics
    ///
    /// If the position is not below N, or the symbols have no such plane.
    pub fn letter(&self, position: usize, plane: usize) -> Letter {
        self.alphabet.letter(self.symbol(position), plane)
    }

    /// Overwrites the letter in one plane of a position.
    ///
    /// # Panics
    ///
    /// If the position is not below N, the symbols have no such plane, or the alphabet no such letter.
    pub fn set_letter(&mut self, position: usize, plane: usize, letter: Letter) {
        let bytes = self.bytes_of(position);
        self.alphabet.set_letter(&mut self.symbols[bytes], plane, letter);
    }
}

impl SymbolSource for &Word {
    fn symbol_size(&self) -> usize {
        self.symbol_size
    }

    fn fetch(&mut self, positions: &[usize], symbols: &mut Symbols) {
        for &position in positions {
            symbols.push(self.symbols.chunks_exact(self.symbol_size).nth(position));
        }
    }
}

//! A word of any Tanner code in memory.

use super::{Alphabet, CodeError, Letter, SymbolSource, Symbols};

/// One symbol for each position of a [`TannerCode`](super::TannerCode).
///
/// A reference to it is a [`SymbolSource`], so the local decoders can read it. Its methods panic
/// on a position or plane that it does not have.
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
    pub fn symbol(&self, position: usize) -> &[u8] {
        &self.symbols[position * self.symbol_size..][..self.symbol_size]
    }

    /// The letter in one plane of a position.
    pub fn letter(&self, position: usize, plane: usize) -> Letter {
        self.alphabet.letter(self.symbol(position), plane)
    }

    /// Overwrites the letter in one plane of a position.
    pub fn set_letter(&mut self, position: usize, plane: usize, letter: Letter) {
        let symbol = &mut self.symbols[position * self.symbol_size..][..self.symbol_size];
        self.alphabet.set_letter(symbol, plane, letter);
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

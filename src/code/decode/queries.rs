//! The decoders' only view of a stored word.

use std::collections::hash_map::Entry;

use foldhash::{HashMap, HashMapExt};

use super::Refusal;
use crate::code::simd::xor_into;

/// Where a decoder gets symbols from.
pub trait SymbolSource {
    /// The size of every symbol, in bytes.
    fn symbol_size(&self) -> usize;

    /// Pushes one answer for each position, in order.
    fn fetch(&mut self, positions: &[usize], symbols: &mut Symbols);
}

/// The answers of a [`SymbolSource`].
#[derive(Debug)]
pub struct Symbols {
    symbol_size: usize,
    bytes: Vec<u8>,
    /// Where each answer starts in `bytes`, if it was readable.
    starts: Vec<Option<usize>>,
}

impl Symbols {
    /// Adds the next answer: a symbol, or `None` for "unreadable". A symbol of the wrong size
    /// counts as unreadable.
    pub fn push(&mut self, symbol: Option<&[u8]>) {
        let symbol = symbol.filter(|symbol| symbol.len() == self.symbol_size);
        self.starts.push(symbol.map(|_| self.bytes.len()));
        self.bytes.extend_from_slice(symbol.unwrap_or_default());
    }
}

/// What one read has fetched so far. It enforces the budget and never fetches a position twice.
pub(super) struct Queries<'a> {
    source: &'a mut dyn SymbolSource,
    budget: usize,
    rounds: usize,
    positions: Vec<usize>,
    ranks: HashMap<usize, usize>,
    symbols: Symbols,
}

impl<'a> Queries<'a> {
    pub fn new(source: &'a mut dyn SymbolSource, budget: usize) -> Self {
        let symbols = Symbols { symbol_size: source.symbol_size(), bytes: Vec::new(), starts: Vec::new() };
        Self { source, budget, rounds: 0, positions: Vec::new(), ranks: HashMap::new(), symbols }
    }

    pub fn symbol_size(&self) -> usize {
        self.symbols.symbol_size
    }

    pub fn rounds(&self) -> usize {
        self.rounds
    }

    pub fn into_positions(self) -> Vec<usize> {
        self.positions
    }

    /// Fetches those of `wanted` that are new in one round, or none if that is over the budget.
    pub fn fetch(&mut self, wanted: impl IntoIterator<Item = usize>) -> Result<(), Refusal> {
        let (known, wanted) = (self.positions.len(), wanted.into_iter());
        self.ranks.reserve(wanted.size_hint().0.min(self.budget));
        for position in wanted {
            if let Entry::Vacant(entry) = self.ranks.entry(position) {
                entry.insert(self.positions.len());
                self.positions.push(position);
            }
            if self.positions.len() > self.budget {
                self.positions.drain(known..).for_each(|position| _ = self.ranks.remove(&position));
                return Err(Refusal::Budget);
            }
        }
        let fresh = &self.positions[known..];
        if !fresh.is_empty() {
            self.rounds += 1;
            // With an eighth to spare, a small second round does not move all that came before.
            let size = fresh.len() * self.symbols.symbol_size;
            self.symbols.bytes.reserve(size + if known == 0 { size / 8 } else { 0 });
            self.source.fetch(fresh, &mut self.symbols);
            self.symbols.starts.resize(self.positions.len(), None);
        }
        Ok(())
    }

    /// The symbol at a position, if it was fetched and readable.
    #[inline]
    pub fn get(&self, position: usize) -> Option<&[u8]> {
        let start = self.symbols.starts[*self.ranks.get(&position)?]?;
        Some(&self.symbols.bytes[start..][..self.symbols.symbol_size])
    }

    /// The sum of the symbols at `positions`, if all are readable.
    pub fn sum(&self, positions: impl IntoIterator<Item = usize>) -> Option<Vec<u8>> {
        let mut sum = vec![0; self.symbol_size()];
        for position in positions {
            xor_into(&mut sum, self.get(position)?);
        }
        Some(sum)
    }
}

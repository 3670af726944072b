//! The decoders' only view of a stored codeword.

use std::ops::Range;

use foldhash::{HashMap, HashMapExt};
use smallvec::{SmallVec, smallvec};

use super::Refusal;
use crate::code::Sharding;
use crate::code::algebra::ones;

/// A symbol that a decoder has worked out. Those of the default sizes need no allocation.
pub(super) type Value = SmallVec<[u8; 128]>;

/// Where a decoder gets symbols from.
pub trait SymbolSource {
    /// The size of every symbol, in bytes.
    fn symbol_size(&self) -> usize;

    /// Pushes one answer for each position, in order.
    fn fetch(&mut self, positions: &[usize], symbols: &mut Symbols);

    /// The shard that holds a position, if the codeword is spread over devices that fail as a whole.
    ///
    /// This says where symbols lie, not which are damaged. With it, the `adaptive` decoder can tell
    /// when a few shards account for errors that are otherwise too many, and go on without them.
    /// Numbers from [`Sharding::MAX_SHARDS`] on count as `None`.
    fn shard(&self, _position: usize) -> Option<usize> {
        None
    }

    /// False once nobody waits for the answer. The decoder then ends with [`Refusal::Abandoned`].
    fn is_wanted(&self) -> bool {
        true
    }
}

/// The answers of a [`SymbolSource`].
#[derive(Debug)]
pub struct Symbols {
    symbol_size: usize,
    bytes: Vec<u8>,
    /// Where each answer starts in `bytes`, if it was readable.
    starts: Vec<Option<usize>>,
    /// The answers from before the present fetch.
    earlier: usize,
}

impl Symbols {
    /// Adds the next answer: a symbol, or `None` for "unreadable". A symbol of the wrong size
    /// counts as unreadable.
    #[inline]
    pub fn push(&mut self, symbol: Option<&[u8]>) {
        self.set(self.starts.len() - self.earlier, symbol);
    }

    /// Gives the answer for the `index`-th position of this fetch, in any order. Those never given
    /// count as unreadable.
    #[inline]
    pub(crate) fn set(&mut self, index: usize, symbol: Option<&[u8]>) {
        let (rank, symbol) = (self.earlier + index, symbol.filter(|symbol| symbol.len() == self.symbol_size));
        if self.starts.len() <= rank {
            self.starts.resize(rank + 1, None);
        }
        self.starts[rank] = symbol.map(|_| self.bytes.len());
        self.bytes.extend_from_slice(symbol.unwrap_or_default());
    }
}

/// What one read has fetched so far. It enforces the budget and never fetches a position twice.
pub(in crate::code) struct Queries<'a> {
    source: &'a mut dyn SymbolSource,
    budget: usize,
    rounds: usize,
    positions: Vec<usize>,
    ranks: HashMap<usize, usize>,
    /// The rank of each position that the last fetch was asked for, which spares looking it up again.
    asked: Vec<usize>,
    symbols: Symbols,
    /// A bit for each shard that now counts as unreadable, and where the symbols that were fetched
    /// from those start.
    distrusted: u16,
    set_aside: HashMap<usize, usize>,
}

/// In place of a rank, for a position on a distrusted shard.
const NOT_FETCHED: usize = usize::MAX;

impl<'a> Queries<'a> {
    pub fn new(source: &'a mut dyn SymbolSource, budget: usize) -> Self {
        let symbols =
            Symbols { symbol_size: source.symbol_size(), bytes: Vec::new(), starts: Vec::new(), earlier: 0 };
        Self {
            source,
            budget,
            rounds: 0,
            positions: Vec::new(),
            ranks: HashMap::new(),
            asked: Vec::new(),
            symbols,
            distrusted: 0,
            set_aside: HashMap::new(),
        }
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

    pub fn shard(&self, position: usize) -> Option<usize> {
        self.source.shard(position).filter(|&shard| shard < Sharding::MAX_SHARDS)
    }

    /// For each shard, the points that it holds among the `edges` of a vertex.
    pub fn points_by_shard(&self, edges: impl Iterator<Item = usize>) -> Option<Vec<Vec<usize>>> {
        let mut shards: Vec<Vec<usize>> = Vec::new();
        for (point, position) in edges.enumerate() {
            let shard = self.shard(position)?;
            shards.resize(shards.len().max(shard + 1), Vec::new());
            shards[shard].push(point);
        }
        Some(shards)
    }

    /// Fails once nobody waits for the answer. Every fetch asks, and so must long work between fetches.
    pub fn check_wanted(&self) -> Result<(), Refusal> {
        self.source.is_wanted().then_some(()).ok_or(Refusal::Abandoned)
    }

    pub fn distrusted(&self) -> Vec<usize> {
        ones(&[self.distrusted.into()]).collect()
    }

    /// From now on these shards count as unreadable, with all that was fetched from them.
    pub fn distrust(&mut self, shards: u16) {
        self.distrusted |= shards;
        for (rank, &position) in self.positions.iter().enumerate() {
            if self.is_distrusted(position) {
                self.set_aside.extend(self.symbols.starts[rank].take().map(|start| (position, start)));
            }
        }
    }

    /// Undoes [`Self::distrust`].
    pub fn trust_all(&mut self) {
        self.distrusted = 0;
        for (position, start) in self.set_aside.drain() {
            self.symbols.starts[self.ranks[&position]] = Some(start);
        }
    }

    #[inline]
    fn is_distrusted(&self, position: usize) -> bool {
        self.distrusted != 0 && self.shard(position).is_some_and(|shard| self.distrusted >> shard & 1 == 1)
    }

    /// Like [`Self::get`], but also from a distrusted shard.
    pub fn as_stored(&self, position: usize) -> Option<&[u8]> {
        let set_aside = || Some(&self.symbols.bytes[*self.set_aside.get(&position)?..][..self.symbol_size()]);
        self.get(position).or_else(set_aside)
    }

    /// Fetches those of `wanted` that are new in one round, or none if that is over the budget.
    pub fn fetch(&mut self, wanted: impl IntoIterator<Item = usize>) -> Result<(), Refusal> {
        let (known, wanted) = (self.positions.len(), wanted.into_iter());
        let expected = wanted.size_hint().0.min(self.budget);
        self.ranks.reserve(expected);
        self.positions.reserve(expected);
        self.asked.clear();
        self.asked.reserve(expected);
        for position in wanted {
            if self.is_distrusted(position) {
                self.asked.push(NOT_FETCHED);
                continue;
            }
            self.asked.push(*self.ranks.entry(position).or_insert_with(|| {
                self.positions.push(position);
                self.positions.len() - 1
            }));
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
            self.symbols.starts.reserve(fresh.len());
            self.symbols.earlier = known;
            self.source.fetch(fresh, &mut self.symbols);
            self.symbols.starts.resize(self.positions.len(), None);
        }
        self.check_wanted()
    }

    /// Whether a position has been asked for.
    pub fn has(&self, position: usize) -> bool {
        self.ranks.contains_key(&position)
    }

    /// The symbol at a position, if it was fetched and readable.
    #[inline]
    pub fn get(&self, position: usize) -> Option<&[u8]> {
        self.ranked(*self.ranks.get(&position)?)
    }

    /// The sum of a range of what the last fetch was asked for, if all of it is readable.
    pub(super) fn sum(&self, asked: Range<usize>) -> Option<Value> {
        let mut terms = SmallVec::<[&[u8]; 32]>::new();
        for &rank in &self.asked[asked] {
            terms.push(self.ranked(rank)?);
        }
        Some(sum(&terms, self.symbol_size()))
    }

    #[inline]
    fn ranked(&self, rank: usize) -> Option<&[u8]> {
        Some(&self.symbols.bytes[(*self.symbols.starts.get(rank)?)?..][..self.symbols.symbol_size])
    }
}

/// The sum of symbols. It keeps off the widest vectors: a few of those slow some processors' clocks
/// for as long as a whole local read takes.
pub(super) fn sum(terms: &[&[u8]], symbol_size: usize) -> Value {
    let mut sum = smallvec![0; symbol_size];
    match symbol_size {
        64.. => sum_in_blocks::<64>(terms, &mut sum),
        8.. => sum_in_blocks::<8>(terms, &mut sum),
        _ => sum_in_blocks::<1>(terms, &mut sum),
    }
    sum
}

/// The last block overlaps the one before, rather than being short.
fn sum_in_blocks<const BLOCK: usize>(terms: &[&[u8]], sum: &mut [u8]) {
    for start in (0..sum.len()).step_by(BLOCK) {
        let start = start.min(sum.len() - BLOCK);
        let mut block = [0; BLOCK];
        for term in terms {
            block.iter_mut().zip(&term[start..][..BLOCK]).for_each(|(sum, term)| *sum ^= term);
        }
        sum[start..][..BLOCK].copy_from_slice(&block);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_of_every_size_are_bytewise() {
        let bytes: Vec<u8> = (0..900u32).map(|index| (index * index / 7) as u8).collect();
        for size in 1..200 {
            let expected: Vec<u8> =
                (0..size).map(|at| bytes[at] ^ bytes[300 + at] ^ bytes[600 + at]).collect();
            assert_eq!(*sum(&[0, 300, 600].map(|start| &bytes[start..][..size]), size), expected);
        }
    }
}

//! Which shard holds each symbol of a codeword. Part of the stored format.
//!
//! The code's classes are shuffled and dealt to the shards. Every vertex has one edge of each
//! class, so every shard holds an even share of every vertex, and a lost shard erases the same
//! pattern at all of them. That is what lets [`losses_tolerated`] try every case.

use std::collections::HashMap;
use std::hash::Hash;
use std::ops::Range;
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;

use crate::code::pinned::PinnedRandom;
use crate::code::{CodeSpec, GraphKind, InnerCode, Plane, StoredCode};

/// A message is spread over at most this many devices.
pub const MAX_SHARDS: usize = 16;

/// Where a symbol lies: a shard holds its symbols of a codeword in slot order.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Place {
    pub shard: usize,
    pub record: usize,
}

#[derive(Debug)]
pub struct Placement {
    /// Slots are placed in blocks of this many, a power of two, which share a class.
    block_size: usize,
    /// For each block, its shard and its rank among that shard's blocks.
    homes: Vec<(u8, u32)>,
    /// For each shard, its blocks in order.
    blocks: Vec<Vec<u32>>,
}

impl Placement {
    /// `shards` is from 1 to [`MAX_SHARDS`].
    pub fn get(code: &StoredCode, shards: usize) -> Arc<Self> {
        static BUILT: Memo<(CodeSpec, usize), Arc<Placement>> = LazyLock::new(Mutex::default);
        memoized(&BUILT, (code.spec(), shards), || Arc::new(Self::new(code, shards)))
    }

    fn new(code: &StoredCode, shards: usize) -> Self {
        let (block_size, shard_of_class) = (code.class_run(), deal_classes(code, shards));
        let mut blocks = vec![Vec::new(); shards];
        let home = |block: usize| {
            let shard = shard_of_class[code.class(code.position_of_symbol(block * block_size))];
            blocks[shard].push(block as u32);
            (shard as u8, blocks[shard].len() as u32 - 1)
        };
        let homes = (0..code.length() / block_size).map(home).collect();
        Self { block_size, homes, blocks }
    }

    pub fn shards(&self) -> usize {
        self.blocks.len()
    }

    pub fn place(&self, slot: usize) -> Place {
        let (block, within) = (slot >> self.block_size.trailing_zeros(), slot & (self.block_size - 1));
        let (shard, rank) = self.homes[block];
        Place { shard: usize::from(shard), record: rank as usize * self.block_size + within }
    }

    /// How many of a codeword's symbols a shard holds.
    pub fn records(&self, shard: usize) -> usize {
        self.blocks[shard].len() * self.block_size
    }

    /// The records of a shard that hold any of `slots`. They are always consecutive.
    pub fn records_within(&self, shard: usize, slots: &Range<usize>) -> Range<usize> {
        let records_before = |slot: usize| {
            let (block, within) = (slot / self.block_size, slot % self.block_size);
            match self.blocks[shard].binary_search(&(block as u32)) {
                Ok(rank) => rank * self.block_size + within,
                Err(rank) => rank * self.block_size,
            }
        };
        records_before(slots.start)..records_before(slots.end)
    }

    /// The slots in a shard, from record `first` to the last.
    pub fn slots(&self, shard: usize, first: usize) -> impl Iterator<Item = usize> + '_ {
        let size = self.block_size;
        let blocks = self.blocks[shard][first / size..].iter();
        blocks.flat_map(move |&block| block as usize * size..(block as usize + 1) * size).skip(first % size)
    }
}

/// The shard of each class. The classes that carry the message on the Cayley graphs are dealt
/// first, so that healthy reads are spread evenly too. Dealing in the classes' own order would be
/// a trap: geometry could then line up a codeword on few devices.
fn deal_classes(code: &StoredCode, shards: usize) -> Vec<usize> {
    let degree = code.lines().length();
    let mut classes: Vec<usize> = (0..degree).collect();
    let (parity, message) = classes.split_at_mut(2 * code.lines().redundancy());
    let mut random = PinnedRandom::new(degree as u64);
    random.shuffle(message);
    random.shuffle(parity);
    let mut shard_of_class = vec![0; degree];
    for (turn, &class) in message.iter().chain(&*parity).enumerate() {
        shard_of_class[class] = turn % shards;
    }
    shard_of_class
}

/// The largest t such that the whole-codeword decoder recovers from the loss of any t shards,
/// found by running its erasure steps on every such set. It is the same for every number of vertices.
pub fn losses_tolerated(code: &StoredCode, shards: usize) -> usize {
    static FOUND: Memo<(Plane, GraphKind, usize), usize> = LazyLock::new(Mutex::default);
    memoized(&FOUND, (code.spec().inner, code.spec().graph, shards), || {
        let (shard_of_class, checks) = (deal_classes(code, shards), code.class_checks());
        let survives = |lost: u32| {
            let mut erased: Vec<usize> =
                (0..shard_of_class.len()).filter(|&class| lost >> shard_of_class[class] & 1 == 1).collect();
            let mut idle_sides = 0;
            for side in checks.iter().cycle() {
                let left = side.undetermined(&erased);
                idle_sides = if left.len() == erased.len() { idle_sides + 1 } else { 0 };
                erased = left;
                if erased.is_empty() || idle_sides == 2 {
                    break;
                }
            }
            erased.is_empty()
        };
        // From the top down, since a count that is too high fails at once.
        let all_survive =
            |count: &u32| (0..1u32 << shards).filter(|lost| lost.count_ones() == *count).all(survives);
        (0..shards as u32).rev().find(all_survive).unwrap_or(0) as usize
    })
}

/// Results for the few keys that exist.
type Memo<Key, Value> = LazyLock<Mutex<HashMap<Key, Value>>>;

fn memoized<Key: Hash + Eq, Value: Clone>(
    memo: &Memo<Key, Value>,
    key: Key,
    compute: impl FnOnce() -> Value,
) -> Value {
    if let Some(value) = memo.lock().get(&key) {
        return value.clone();
    }
    let value = compute();
    memo.lock().entry(key).or_insert(value).clone()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::{Codeword, Side, Vertex};

    fn code(inner: Plane, graph: GraphKind) -> Arc<StoredCode> {
        let vertices = *CodeSpec::vertex_limits(inner, graph).start();
        StoredCode::get(CodeSpec { inner, graph, vertices }).unwrap()
    }

    #[test]
    fn every_vertex_is_spread_evenly() {
        for graph in [GraphKind::Ramanujan, GraphKind::Complete] {
            let code = code(Plane::Ag16, graph);
            let placement = Placement::get(&code, 16);
            for (side, index) in
                Side::BOTH.into_iter().flat_map(|side| (0..16).map(move |index| (side, index)))
            {
                let mut counts = [0; 16];
                for label in 0..255 {
                    counts[placement
                        .place(code.slot(code.tanner().graph().position(Vertex { side, index }, label)))
                        .shard] += 1;
                }
                assert!(counts.iter().all(|count| (15..=16).contains(count)), "{counts:?}");
            }
        }
    }

    #[test]
    fn the_real_decoder_has_exactly_the_computed_tolerance() {
        for graph in [GraphKind::Ramanujan, GraphKind::Complete] {
            let code = code(Plane::Ag8, graph);
            let sent = code.encode(&[0xa7; 150], 1).unwrap();
            for shards in [1, 3, 5, 8] {
                let placement = Placement::get(&code, shards);
                let survives = |lost: u32| {
                    let mut word: Codeword = sent.clone();
                    (0..code.length())
                        .filter(|&slot| lost >> placement.place(slot).shard & 1 == 1)
                        .for_each(|slot| word.set_slot(slot, None));
                    word.decode() && word.message() == sent.message()
                };
                let all_survive = |count: usize| {
                    (0..1u32 << shards).filter(|lost| lost.count_ones() as usize == count).all(survives)
                };
                let tolerated = losses_tolerated(&code, shards);
                assert!(all_survive(tolerated) && !all_survive(tolerated + 1), "{graph:?} on {shards}");
            }
        }
    }

    #[test]
    fn the_documented_tolerances_hold() {
        let tolerances =
            |inner, graph| [4, 8, 12, 16].map(|shards| losses_tolerated(&code(inner, graph), shards));
        let found = [Plane::Ag8, Plane::Ag16, Plane::Ag32]
            .map(|inner| [GraphKind::Ramanujan, GraphKind::Complete].map(|graph| tolerances(inner, graph)));
        assert_eq!(found, [[[2, 3, 5, 7], [1, 3, 5, 5]], [[1, 2, 3, 5]; 2], [[0, 1, 2, 3]; 2]]);
    }
}

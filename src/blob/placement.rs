//! Where each symbol of a codeword lies among the shards, and what may be lost of them.
//!
//! [`Sharding`] deals the symbols to the shards and has the mathematics. This adds their order
//! within a shard, which is also part of the stored format.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;

use super::ShardSet;
use crate::code::InnerCode;
use crate::code::{Aids, CodeSpec, Codeword, Decoder, Sharding, StoredCode};
use crate::code::{CodeError, GraphKind, Plane};

/// A message is spread over at most this many devices.
pub const MAX_SHARDS: usize = Sharding::MAX_SHARDS;

/// A symbol's shard, and its rank by slot among that shard's symbols of the codeword.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Place {
    pub shard: usize,
    pub rank: usize,
}

#[derive(Debug)]
pub struct Placement {
    sharding: Sharding,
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
        type Built = HashMap<(CodeSpec, usize), Arc<Placement>>;
        static BUILT: LazyLock<Mutex<Built>> = LazyLock::new(Mutex::default);
        let key = (code.spec(), shards);
        if let Some(placement) = BUILT.lock().get(&key) {
            return placement.clone();
        }
        let placement = Arc::new(Self::new(sharding(code, shards)));
        BUILT.lock().entry(key).or_insert(placement).clone()
    }

    fn new(sharding: Sharding) -> Self {
        let mut blocks = vec![Vec::new(); sharding.shards()];
        let home = |(block, (_, shard)): (usize, (Range<usize>, usize))| {
            blocks[shard].push(block as u32);
            (shard as u8, blocks[shard].len() as u32 - 1)
        };
        let homes = sharding.runs().enumerate().map(home).collect();
        Self { block_size: sharding.code().class_run(), sharding, homes, blocks }
    }

    /// Restores the message of a codeword as it was read, and says whether `is_right` accepted it.
    ///
    /// Unreadable slots must be erased, and any others may be wrong. Afterwards the parity may hold anything.
    pub fn restore(&self, codeword: &mut Codeword, aids: Aids, is_right: &dyn Fn(&[u8]) -> bool) -> bool {
        self.sharding.restore_with(codeword, aids, is_right).expect("the codeword is of the placement's code")
    }

    pub fn sharding(&self) -> &Sharding {
        &self.sharding
    }

    /// How many shards may be out, whichever they are, with local reads still working.
    pub fn local_losses(&self) -> usize {
        self.sharding.local_losses()
    }

    /// False only if a read of this position is certain to refuse while the `lost` shards are out.
    pub fn could_read_locally(&self, decoder: Decoder, position: usize, lost: ShardSet) -> bool {
        self.sharding.could_read_locally(decoder, position, lost.0)
    }

    pub fn shards(&self) -> usize {
        self.blocks.len()
    }

    pub fn place(&self, slot: usize) -> Place {
        let (block, within) = (slot >> self.block_size.trailing_zeros(), slot & (self.block_size - 1));
        let (shard, rank) = self.homes[block];
        Place { shard: usize::from(shard), rank: rank as usize * self.block_size + within }
    }

    /// How many of a codeword's symbols a shard holds.
    pub fn symbols(&self, shard: usize) -> usize {
        self.blocks[shard].len() * self.block_size
    }

    /// The ranks of those of `slots` that a shard holds. They are always consecutive.
    pub fn ranks_within(&self, shard: usize, slots: &Range<usize>) -> Range<usize> {
        let ranks_before = |slot: usize| {
            let (block, within) = (slot / self.block_size, slot % self.block_size);
            match self.blocks[shard].binary_search(&(block as u32)) {
                Ok(rank) => rank * self.block_size + within,
                Err(rank) => rank * self.block_size,
            }
        };
        ranks_before(slots.start)..ranks_before(slots.end)
    }

    /// Every `step`-th slot in a shard, from the rank `first` on. The step must divide a block.
    pub fn slots(&self, shard: usize, first: usize, step: usize) -> impl Iterator<Item = usize> + '_ {
        let (bits, blocks) = (self.block_size.trailing_zeros(), &self.blocks[shard]);
        let slot = move |rank: usize| (blocks[rank >> bits] as usize) << bits | rank & ((1 << bits) - 1);
        (first..self.symbols(shard)).step_by(step).map(slot)
    }
}

/// How many shards may be lost, whichever they are. It is the same for every number of vertices.
pub fn losses_tolerated(code: &StoredCode, shards: usize) -> usize {
    sharding(code, shards).losses_tolerated()
}

/// The same for a kind of code. It blocks, since one of that kind may have to be built.
pub fn tolerance_of(inner: Plane, graph: GraphKind, shards: usize) -> Result<usize, CodeError> {
    let vertices = *CodeSpec::vertex_limits(inner, graph).start();
    Ok(Sharding::new(StoredCode::get(CodeSpec { inner, graph, vertices })?, shards)?.losses_tolerated())
}

/// What a code costs and survives on this many devices, in plain words.
pub fn protection(code: &StoredCode, shards: usize) -> String {
    let (tolerance, space) = (losses_tolerated(code, shards), code.length() as f64 / code.dimension() as f64);
    let name = match code.spec().inner.as_array() {
        Some(_) => format!("{}+{tolerance}", shards - tolerance),
        None => code.lines().name(),
    };
    let survived = match tolerance {
        0 => "no device".into(),
        1 => "any 1 device".into(),
        _ => format!("any {tolerance} devices"),
    };
    format!("{name}: {space:.2} times the data, {survived} may fail")
}

fn sharding(code: &StoredCode, shards: usize) -> Sharding {
    StoredCode::get(code.spec())
        .and_then(|code| Sharding::new(code, shards))
        .expect("the code exists, and the number of shards was checked")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::{GraphKind, Plane, Side, Vertex};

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
            // No symbol is zero, or an erased one would be right by chance.
            let message: Vec<u8> =
                (0..code.dimension()).map(|index| (index * index % 251 + 1) as u8).collect();
            let sent = code.encode(&message, 1).unwrap();
            for shards in [1, 3, 5, 8] {
                let placement = Placement::get(&code, shards);
                let survives = |lost: u32| {
                    let mut codeword = sent.clone();
                    (0..code.length())
                        .filter(|&slot| lost >> placement.place(slot).shard & 1 == 1)
                        .for_each(|slot| codeword.set_slot(slot, None));
                    placement.restore(&mut codeword, Aids::default(), &|message| message == sent.message())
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
        let expected =
            [[[3, 5, 7, 9], [1, 3, 5, 5]], [[2, 4, 7, 9], [1, 2, 3, 5]], [[1, 3, 5, 7], [0, 1, 2, 3]]];
        assert_eq!(found, expected);
    }
}

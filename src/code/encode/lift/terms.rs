//! What earlier rows of the table add to what one side sees of a row.

use super::table::Shape;
use crate::code::columns::subsets;
use crate::code::cpu::simd::{Lane, Vector};
use crate::code::encode::schedule::{Machine, Register};
use crate::code::encode::upcoming::{LANES_PER_PIECE, Pieces};

/// Terms are listed, and rows prefetched, for this many rows at a time.
pub(super) const BLOCK: usize = 8;

/// The terms of all rows.
#[derive(Debug)]
pub(super) struct Terms(Vec<Group>);

/// Every row that has all of `bits` sees the row without them too, at each of the `labels`.
#[derive(Debug)]
struct Group {
    bits: usize,
    labels: Vec<usize>,
}

/// The terms of one block of rows, by the bits that they need within it.
#[derive(Debug, Default)]
pub(super) struct BlockTerms([Vec<Term>; BLOCK]);

#[derive(Debug, Clone, Copy)]
struct Term {
    /// The first lane of the block, in one column, that it reads from.
    run: u32,
    sum: Register,
    /// Whether the block before read or wrote that run.
    is_cached: bool,
}

impl Terms {
    /// For a side that sees each parity column moved along these bits.
    pub fn new(vertices: usize, moves: &[usize]) -> Self {
        let labels_with =
            |bits: usize| (0..moves.len()).filter(|&label| moves[label] & bits == bits).collect();
        let groups = (1..vertices).map(|bits| Group { bits, labels: labels_with(bits) });
        Self(groups.filter(|group| !group.labels.is_empty()).collect())
    }

    /// Lists the terms of the block that starts at row `first`.
    pub fn select(&self, first: usize, pitch: usize, selected: &mut BlockTerms) {
        selected.0.iter_mut().for_each(Vec::clear);
        for Group { bits, labels } in self.0.iter().filter(|group| (group.bits & !first) < BLOCK) {
            let (row, is_cached) = (Shape::lane(first & !bits), bits & BLOCK != 0);
            let term = |&label: &usize| Term {
                run: (label * pitch + row) as u32,
                sum: Register::new(label),
                is_cached,
            };
            selected.0[bits % BLOCK].extend(labels.iter().map(term));
        }
    }
}

impl BlockTerms {
    /// The first lanes of the runs that are worth prefetching.
    pub fn runs(&self) -> impl Iterator<Item = usize> {
        self.0[0].iter().filter(|term| !term.is_cached).map(|term| term.run as usize)
    }

    /// Adds the terms of the block's row number `place` to the registers of their labels.
    #[inline(always)]
    pub fn add<V: Vector>(&self, place: usize, table: &[Lane], machine: &mut Machine, pieces: &mut Pieces) {
        for bits in subsets(place) {
            let table = &table[place - bits..];
            for terms in self.0[bits].chunks(LANES_PER_PIECE) {
                pieces.fetch_next();
                for term in terms {
                    let sum = machine.register(&term.sum);
                    V::load(sum).plus(&table[term.run as usize]).store(sum);
                }
            }
        }
    }
}

//! The symbols and syndromes of one vertex, and sums of them.

use std::ops::Range;

use crate::code::InnerCode;
use crate::code::algebra::ones;
use crate::code::cpu::Lanes;
use crate::code::cpu::simd::{self, Kernel, LANE_BYTES, Lane, Vector};
use crate::code::inner::LineCode;

/// All sums of this many syndromes are tabulated, when many long sums are due.
const TABLE_BITS: usize = 4;

const TABLE_SIZE: usize = 1 << TABLE_BITS;

/// Wider symbols would push the tables out of the cache.
const MAX_TABULATED_LANES: usize = 4;

/// There is a cell for each point, one for each syndrome, a spare, and then the tables.
pub(super) struct Cells {
    degree: usize,
    redundancy: usize,
    symbol_size: usize,
    /// The lanes in a cell.
    width: usize,
    lanes: Lanes,
    is_tabulated: bool,
}

impl Cells {
    pub fn new(code: &LineCode, symbol_size: usize) -> Self {
        let (degree, redundancy, width) =
            (code.length(), code.redundancy(), symbol_size.div_ceil(LANE_BYTES));
        let tables = if width <= MAX_TABULATED_LANES { redundancy.div_ceil(TABLE_BITS) } else { 0 };
        let lanes = Lanes::new((degree + redundancy + 1 + tables * TABLE_SIZE) * width);
        Self { degree, redundancy, symbol_size, width, lanes, is_tabulated: false }
    }

    #[inline]
    pub fn point(&self, point: usize) -> &[u8] {
        &self.lanes[point * self.width..].as_flattened()[..self.symbol_size]
    }

    #[inline]
    pub fn point_mut(&mut self, point: usize) -> &mut [u8] {
        &mut self.lanes[point * self.width..].as_flattened_mut()[..self.symbol_size]
    }

    pub fn syndrome(&self, row: usize) -> &[u8] {
        self.point(self.degree + row)
    }

    /// Sums each line of the code's basis.
    pub fn compute_syndromes(&mut self, code: &LineCode) {
        self.is_tabulated = false;
        let sums = code.basis().map(|line| line.iter().copied());
        self.sum((self.degree..).zip(sums));
    }

    pub fn are_syndromes_zero(&self) -> bool {
        self.are_zero(self.degree..self.spare())
    }

    /// Prepares for sums of many syndromes each, by the method of the four Russians.
    pub fn tabulate(&mut self) {
        self.is_tabulated = self.width <= MAX_TABULATED_LANES;
        if self.is_tabulated {
            let (degree, tables) = (self.degree, self.spare() + 1);
            self.sum((0..self.redundancy).flat_map(|row| {
                let (table, bit) = (tables + row / TABLE_BITS * TABLE_SIZE, 1 << (row % TABLE_BITS));
                (table..table + bit).map(move |without| (without + bit, [without, degree + row].into_iter()))
            }));
        }
    }

    /// Whether the syndromes with these bits sum to zero.
    pub fn cancel(&mut self, syndromes: &[u64]) -> bool {
        self.sum_syndromes(syndromes, None, self.spare());
        self.are_zero(self.spare()..self.spare() + 1)
    }

    /// Adds the syndromes with these bits to a point.
    pub fn add_to(&mut self, point: usize, syndromes: &[u64]) {
        self.sum_syndromes(syndromes, Some(point), point);
    }

    fn sum_syndromes(&mut self, bits: &[u64], addend: Option<usize>, target: usize) {
        let (degree, tables) = (self.degree, self.spare() + 1);
        if self.is_tabulated {
            let entry = |table: usize| {
                let first = table * TABLE_BITS;
                tables + table * TABLE_SIZE + (bits[first / 64] >> (first % 64)) as usize % TABLE_SIZE
            };
            let entries = (0..self.redundancy.div_ceil(TABLE_BITS)).map(entry);
            self.sum([(target, entries.chain(addend))].into_iter());
        } else {
            self.sum([(target, ones(bits).map(|row| degree + row).chain(addend))].into_iter());
        }
    }

    /// Sets each target cell, in turn, to the sum of its sources.
    fn sum<Sources: Iterator<Item = usize> + Clone>(&mut self, sums: impl Iterator<Item = (usize, Sources)>) {
        simd::run(Sum { lanes: &mut self.lanes, width: self.width, sums });
    }

    fn spare(&self) -> usize {
        self.degree + self.redundancy
    }

    /// A cell's bytes beyond the symbol are always zero.
    fn are_zero(&self, cells: Range<usize>) -> bool {
        let bytes = self.lanes[cells.start * self.width..cells.end * self.width].as_flattened();
        bytes.iter().fold(0, |any, byte| any | byte) == 0
    }
}

struct Sum<'a, Sums> {
    lanes: &'a mut [Lane],
    width: usize,
    sums: Sums,
}

impl<Sources, Sums> Kernel for Sum<'_, Sums>
where
    Sources: Iterator<Item = usize> + Clone,
    Sums: Iterator<Item = (usize, Sources)>,
{
    #[inline(always)]
    fn run<V: Vector>(self) {
        let Self { lanes, width, sums } = self;
        for (target, sources) in sums {
            match width {
                1 => sum::<V, 1>(lanes, 1, target, sources),
                2 => sum::<V, 2>(lanes, 2, target, sources),
                _ => {
                    for first in (0..width - 1).step_by(2) {
                        sum::<V, 2>(&mut lanes[first..], width, target, sources.clone());
                    }
                    if width % 2 == 1 {
                        sum::<V, 1>(&mut lanes[width - 1..], width, target, sources);
                    }
                }
            }
        }
    }
}

/// Sums the first `LANES` lanes of cells.
#[inline(always)]
fn sum<V: Vector, const LANES: usize>(
    lanes: &mut [Lane],
    width: usize,
    target: usize,
    sources: impl Iterator<Item = usize>,
) {
    let mut sums = [V::zero(); LANES];
    for source in sources {
        for (sum, lane) in sums.iter_mut().zip(&lanes[source * width..][..LANES]) {
            *sum = sum.plus(lane);
        }
    }
    for (sum, lane) in sums.into_iter().zip(&mut lanes[target * width..][..LANES]) {
        sum.store(lane);
    }
}

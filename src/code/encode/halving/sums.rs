//! The way into the table, along the lines, and the way out of it.
//!
//! The table has a *stripe* for each lane of a band, and a stripe has a row for each vertex. A
//! stripe is solved by itself, so that it stays in the second-level cache meanwhile.

use crate::code::columns::Columns;
use crate::code::cpu::simd::{self, Kernel, LANE_BYTES, Lane, Vector};

/// A symbol of the usual sizes is one band, and so is read from memory in one go.
const BAND_LANES: usize = 8;

const BAND_BYTES: usize = BAND_LANES * LANE_BYTES;

/// The same few lanes of every symbol, and the table that they need.
#[derive(Debug, Clone, Copy)]
pub(super) struct Band {
    symbol_size: usize,
    /// Its bytes within a symbol.
    start: usize,
    size: usize,
    vertices: usize,
    /// The lanes in a row of the table.
    width: usize,
}

impl Band {
    /// The bands that cover a symbol, the widest first.
    pub fn all(symbol_size: usize, vertices: usize, width: usize) -> impl Iterator<Item = Self> {
        (0..symbol_size).step_by(BAND_BYTES).map(move |start| Self {
            symbol_size,
            start,
            size: BAND_BYTES.min(symbol_size - start),
            vertices,
            width,
        })
    }

    fn lanes(self) -> usize {
        self.size.div_ceil(LANE_BYTES)
    }

    pub fn stripe_lanes(self) -> usize {
        self.vertices * self.width
    }

    pub fn table_lanes(self) -> usize {
        self.lanes() * self.stripe_lanes()
    }
}

/// The known symbols on the checks of one side.
#[derive(Debug)]
pub(super) struct Known {
    /// Each column once, in the order of their slots.
    columns: Vec<Column>,
    /// For each check, its members among those.
    checks: Vec<Vec<u8>>,
}

/// Where the symbol is that a vertex has of some column.
#[derive(Debug, Clone, Copy)]
struct Column {
    first_slot: usize,
    stride: usize,
    moved_along: usize,
}

impl Column {
    fn new(columns: &Columns, label: usize, moved_along: usize) -> Self {
        let first_slot = columns.slot(label, 0);
        Self { first_slot, stride: columns.slot(label, 1) - first_slot, moved_along }
    }

    #[inline(always)]
    fn slot(&self, vertex: usize) -> usize {
        self.first_slot + (vertex ^ self.moved_along) * self.stride
    }
}

impl Known {
    pub fn new(
        columns: &Columns,
        checks: &[&[usize]],
        is_known: impl Fn(usize) -> bool,
        moved_along: impl Fn(usize) -> usize,
    ) -> Self {
        let mut labels: Vec<usize> = checks.concat().into_iter().filter(|&label| is_known(label)).collect();
        labels.sort_unstable();
        labels.dedup();
        let member = |label: &usize| labels.binary_search(label).ok().map(|number| number as u8);
        Self {
            columns: labels.iter().map(|&label| Column::new(columns, label, moved_along(label))).collect(),
            checks: checks.iter().map(|check| check.iter().filter_map(member).collect()).collect(),
        }
    }

    pub fn checks(&self) -> usize {
        self.checks.len()
    }
}

/// Writes the syndromes of one side into the table, from `first_place` on in each row.
pub(super) struct SumLines<'a> {
    pub band: Band,
    pub known: &'a Known,
    pub slots: &'a [u8],
    pub table: &'a mut [Lane],
    pub first_place: usize,
}

impl Kernel for SumLines<'_> {
    #[inline(always)]
    fn run<V: Vector>(self) {
        match self.band.lanes() {
            1 => self.sum::<V, 1>(),
            2 => self.sum::<V, 2>(),
            3 => self.sum::<V, 3>(),
            4 => self.sum::<V, 4>(),
            5 => self.sum::<V, 5>(),
            6 => self.sum::<V, 6>(),
            7 => self.sum::<V, 7>(),
            _ => self.sum::<V, BAND_LANES>(),
        }
    }
}

impl SumLines<'_> {
    /// While one vertex is summed, the symbols of the next are located and prefetched.
    #[inline(always)]
    fn sum<V: Vector, const LANES: usize>(self) {
        let Self { band, known, slots, table, first_place } = self;
        if known.checks.is_empty() {
            return;
        }
        let start_of = |column: &Column, vertex: usize| column.slot(vertex) * band.symbol_size + band.start;
        let [mut starts, mut next_starts] = [&mut [0; 256], &mut [0; 256]];
        starts.iter_mut().zip(&known.columns).for_each(|(start, column)| *start = start_of(column, 0));
        let share = known.columns.len().div_ceil(known.checks.len()).max(1);
        for vertex in 0..band.vertices {
            let mut upcoming = known.columns.iter().zip(next_starts.iter_mut());
            for (check, members) in known.checks.iter().enumerate() {
                for (column, start) in upcoming.by_ref().take(share) {
                    *start = start_of(column, (vertex + 1) & (band.vertices - 1));
                    (0..LANES).for_each(|lane| simd::prefetch(slots, *start + lane * LANE_BYTES));
                }
                let mut sums = [V::zero(); LANES];
                for &member in members {
                    // The last lane may reach into the next symbol. Bytes do not mix, so that is harmless.
                    let rest = &slots[starts[usize::from(member)]..];
                    let padded;
                    let lanes: &[Lane; LANES] = match rest.as_chunks().0.first_chunk() {
                        Some(lanes) => lanes,
                        None => {
                            padded = pad(rest);
                            &padded
                        }
                    };
                    for lane in 0..LANES {
                        sums[lane] = sums[lane].plus(&lanes[lane]);
                    }
                }
                let place = vertex * band.width + first_place + check;
                for (lane, sum) in sums.into_iter().enumerate() {
                    let at = lane * band.stripe_lanes() + place;
                    simd::prefetch(table, at + band.width);
                    sum.store(&mut table[at]);
                }
            }
            std::mem::swap(&mut starts, &mut next_starts);
        }
    }
}

#[cold]
fn pad<const LANES: usize>(bytes: &[u8]) -> [Lane; LANES] {
    let mut lanes = [[0; LANE_BYTES]; LANES];
    lanes.as_flattened_mut()[..bytes.len()].copy_from_slice(bytes);
    lanes
}

/// A column that is solved for.
#[derive(Debug, Clone, Copy)]
pub(super) struct Unknown {
    pub label: usize,
    column: Column,
    /// Its lane in a solved row.
    place: usize,
}

impl Unknown {
    pub fn new(columns: &Columns, label: usize, place: usize) -> Self {
        Self { label, column: Column::new(columns, label, 0), place }
    }

    #[inline(always)]
    pub fn slot(&self, vertex: usize) -> usize {
        self.column.slot(vertex)
    }
}

/// Copies columns from the solved table to `slots`, which starts at `first_slot`.
pub(super) struct Deliver<'a> {
    pub band: Band,
    pub table: &'a [Lane],
    pub wanted: &'a [Unknown],
    pub first_slot: usize,
    pub slots: &'a mut [u8],
}

impl Kernel for Deliver<'_> {
    #[inline(always)]
    fn run<V: Vector>(self) {
        let Self { band, table, wanted, first_slot, slots } = self;
        for vertex in 0..band.vertices {
            for unknown in wanted {
                let start = (unknown.slot(vertex) - first_slot) * band.symbol_size + band.start;
                let next_start = start + unknown.column.stride * band.symbol_size;
                let mut at = vertex * band.width + unknown.place;
                (0..band.lanes()).for_each(|lane| simd::prefetch(slots, next_start + lane * LANE_BYTES));
                let (lanes, rest) = slots[start..][..band.size].as_chunks_mut();
                for lane in lanes {
                    simd::prefetch(table, at + band.width);
                    V::load(&table[at]).store(lane);
                    at += band.stripe_lanes();
                }
                if !rest.is_empty() {
                    rest.copy_from_slice(&table[at][..rest.len()]);
                }
            }
        }
    }
}

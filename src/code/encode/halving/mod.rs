//! Solving for whole columns of an array code: the parity when encoding, or any that are lost.
//!
//! An array code has few checks, so the known symbols are summed along its lines first, and never
//! copied. All further work is on those syndromes, in a table with a row for each vertex.
//!
//! The table is solved by halving the graph. Adding each vertex of the upper half to its twin in
//! the lower half gives the same problem on half as many vertices, whose solution is the sum of the
//! twins' symbols. With those sums known, the upper half is such a problem too. What remains in the
//! end is a single pair of vertices, for which [`pair`] has a fixed list of XORs.

mod pair;
mod sums;

use sums::{Band, Deliver, Known, SumLines, Unknown};

use super::schedule::{Machine, Schedule};
use crate::code::Codeword;
use crate::code::algebra::independent_checks;
use crate::code::columns::Columns;
use crate::code::cpu::simd::{self, InstructionSet, Kernel, LANE_BYTES, Lane, Vector};

/// Computes some columns from all the others.
#[derive(Debug)]
pub(in crate::code) struct HalvingSolver {
    vertices: usize,
    /// What the checks of the left and of the right side sum. A row has their syndromes in this order.
    known: [Known; 2],
    /// A solved row has their symbols in this order.
    unknown: Vec<Unknown>,
    /// For each bit of a vertex, the terms of the right checks whose edges change it.
    crossings: Vec<Vec<Crossing>>,
    pair: Schedule,
    spare_checks: Vec<usize>,
}

/// An unknown on a right check, both as their places in a row.
#[derive(Debug, Clone, Copy)]
struct Crossing {
    check: usize,
    unknown: usize,
    generator: usize,
}

impl HalvingSolver {
    /// The solver for any labels, if the checks determine them.
    pub fn for_labels(columns: &Columns, labels: &[usize]) -> Option<Self> {
        let used = independent_checks(columns.checks(), labels);
        if used.len() < labels.len() {
            return None;
        }
        let checks: Vec<&[usize]> = used.iter().map(|&check| columns.checks()[check].as_slice()).collect();
        let first_right = used.partition_point(|&check| check < columns.left_checks().len());
        let mut place_of = vec![None; columns.labels().len()];
        labels.iter().enumerate().for_each(|(place, &label)| place_of[label] = Some(place));
        let unknowns_on: Vec<Vec<usize>> =
            checks.iter().map(|check| check.iter().filter_map(|&label| place_of[label]).collect()).collect();

        let generators = columns.graph().generators();
        let mut crossings = vec![Vec::new(); columns.vertices().ilog2() as usize];
        for (check, unknowns) in unknowns_on.iter().enumerate().skip(first_right) {
            for &unknown in unknowns {
                let generator = generators[labels[unknown]];
                for (bit, crossings) in crossings.iter_mut().enumerate() {
                    if generator >> bit & 1 == 1 {
                        crossings.push(Crossing { check, unknown, generator: generator % (1 << bit) });
                    }
                }
            }
        }
        crossings.iter_mut().for_each(|crossings| crossings.sort_by_key(|crossing| crossing.unknown));
        let is_known = |label: usize| place_of[label].is_none();
        Some(Self {
            vertices: columns.vertices(),
            known: [
                Known::new(columns, &checks[..first_right], is_known, |_| 0),
                Known::new(columns, &checks[first_right..], is_known, |label| generators[label]),
            ],
            unknown: labels
                .iter()
                .enumerate()
                .map(|(place, &label)| Unknown::new(columns, label, place))
                .collect(),
            crossings,
            pair: Schedule::new(&pair::program(&unknowns_on), None),
            spare_checks: (0..columns.checks().len()).filter(|check| !used.contains(check)).collect(),
        })
    }

    /// The checks that the solver does not use.
    pub fn spare_checks(&self) -> &[usize] {
        &self.spare_checks
    }

    /// Overwrites those of the unknown columns whose labels are wanted.
    pub fn solve_with(
        &self,
        widest: InstructionSet,
        codeword: &mut Codeword,
        is_wanted: &dyn Fn(usize) -> bool,
    ) {
        let wanted: Vec<Unknown> =
            self.unknown.iter().copied().filter(|unknown| is_wanted(unknown.label)).collect();
        if wanted.is_empty() {
            return;
        }
        let symbol_size = codeword.symbol_size();
        let mut workspace = std::mem::take(&mut codeword.workspace);
        let table = workspace.room.reuse(self.table_lanes(symbol_size));
        let machine = &mut Machine::new(widest, &mut workspace.registers);
        for band in Band::all(symbol_size, self.vertices, self.unknown.len()) {
            let slots = codeword.all_bytes_mut();
            self.fill_table(machine, band, slots, table);
            simd::run_with(widest, Deliver { band, table, wanted: &wanted, first_slot: 0, slots });
        }
        for vertex in 0..self.vertices {
            wanted.iter().for_each(|unknown| codeword.mark_readable(unknown.slot(vertex)));
        }
        codeword.workspace = workspace;
    }

    /// The bytes that [`Self::encode`] needs: the parity, and then the table.
    pub fn room(&self, symbol_size: usize) -> usize {
        self.unknown.len() * self.vertices * symbol_size + (1 + self.table_lanes(symbol_size)) * LANE_BYTES
    }

    /// Leaves the unknown columns, which must be the parity, at the start of `room`.
    pub fn encode(&self, machine: &mut Machine, message: &[u8], room: &mut [u8], symbol_size: usize) {
        let (slots, rest) = room.split_at_mut(self.unknown.len() * self.vertices * symbol_size);
        let to_cache_line = rest.as_ptr().addr().wrapping_neg() % LANE_BYTES;
        let table = rest[to_cache_line..].as_chunks_mut().0;
        let first_slot = message.len() / symbol_size;
        for band in Band::all(symbol_size, self.vertices, self.unknown.len()) {
            self.fill_table(machine, band, message, table);
            simd::run_with(machine.widest, Deliver { band, table, wanted: &self.unknown, first_slot, slots });
        }
    }

    fn table_lanes(&self, symbol_size: usize) -> usize {
        Band::all(symbol_size, self.vertices, self.unknown.len()).next().map_or(0, Band::table_lanes)
    }

    /// Leaves a band of the unknown symbols in the table.
    fn fill_table(&self, machine: &mut Machine, band: Band, slots: &[u8], table: &mut [Lane]) {
        for (known, first_place) in self.known.iter().zip([0, self.known[0].checks()]) {
            simd::run_with(machine.widest, SumLines { band, known, slots, table, first_place });
        }
        for stripe in table[..band.table_lanes()].chunks_exact_mut(band.stripe_lanes()) {
            self.solve_rows(machine, stripe, self.crossings.len());
        }
    }

    /// Replaces the syndromes in 2^`bits` rows by the symbols that have them.
    fn solve_rows(&self, machine: &mut Machine, rows: &mut [Lane], bits: usize) {
        let Some(bit) = bits.checked_sub(1) else {
            return pair::solve(machine, &self.pair, rows);
        };
        let (lower, upper) = rows.split_at_mut(rows.len() / 2);
        simd::xor_into_with(machine.widest, lower.as_flattened_mut(), upper.as_flattened());
        self.solve_rows(machine, lower, bit);
        let crossings = &self.crossings[bit];
        simd::run_with(machine.widest, Cross { crossings, width: self.unknown.len(), sums: lower, upper });
        self.solve_rows(machine, upper, bit);
        simd::xor_into_with(machine.widest, lower.as_flattened_mut(), upper.as_flattened());
    }
}

/// An upper right vertex has some edges from the lower half. Such a symbol is its upper twin plus
/// the twins' sum, and moving the sum into the syndrome leaves only unknowns of the upper half.
struct Cross<'a> {
    crossings: &'a [Crossing],
    width: usize,
    sums: &'a [Lane],
    upper: &'a mut [Lane],
}

impl Kernel for Cross<'_> {
    #[inline(always)]
    fn run<V: Vector>(self) {
        let Self { crossings, width, sums, upper } = self;
        for (vertex, row) in upper.chunks_exact_mut(width).enumerate() {
            for &Crossing { check, unknown, generator } in crossings {
                V::load(&row[check])
                    .plus(&sums[(vertex ^ generator) * width + unknown])
                    .store(&mut row[check]);
            }
        }
    }
}

//! Solving for whole columns on the Cayley graphs: the parity when encoding, or any that are lost.
//!
//! Moving a column along a generator g is multiplication by ∏(1 + tᵢ) over the bits i of g, in the
//! ring F_2[t₁..t_k]/(tᵢ²); [`basis`] turns a column into its coefficients there. Coefficient S of
//! the moved column is the sum of the coefficients S \ T over all T ⊆ S ∩ g. So in ascending order
//! of S, each coefficient faces the checks of a single pair of vertices, shifted by an offset made
//! of coefficients already known. `reference.rs` does just that, and nothing more.
//!
//! That sum has up to 2^k terms. So here an unknown column is kept half-way, moved along every
//! other bit of its generator, and each side sees it moved along only half of them.

mod basis;
mod rows;
mod table;
mod terms;
pub(super) mod vertex;

use rows::RowSolver;
use table::{Known, Shape, Unloader};
use vertex::VertexSystem;

use super::schedule::Machine;
use crate::code::columns::Columns;
use crate::code::cpu::simd::{InstructionSet, LANE_BYTES, Lane};
use crate::code::inner::LineCode;
use crate::code::{Codeword, Plane};

/// Computes some columns from all the others.
#[derive(Debug)]
pub(in crate::code) struct LiftSolver {
    vertices: usize,
    known: Vec<Known>,
    unknown: Vec<Unknown>,
    spare_checks: Vec<usize>,
    rows: RowSolver,
}

#[derive(Debug, Clone, Copy)]
struct Unknown {
    label: usize,
    first_slot: usize,
    /// The bits along which the table keeps the column moved.
    half_way: usize,
}

impl LiftSolver {
    /// The solver for the parity labels.
    pub fn for_parity(plane: Plane, lines: &LineCode, columns: &Columns) -> Self {
        Self::new(columns, VertexSystem::for_parity(plane, lines, columns))
    }

    /// The solver for any labels, if the checks determine them.
    pub fn for_labels(columns: &Columns, labels: &[usize]) -> Option<Self> {
        Some(Self::new(columns, VertexSystem::for_labels(columns, labels)?))
    }

    fn new(columns: &Columns, system: VertexSystem) -> Self {
        let (unknown, known) = system.labels.split_at(system.unknowns);
        let generator = |label: usize| columns.graph().generators()[label];
        let first_slot = |label: usize| columns.run(label).start;
        let halves: Vec<[usize; 2]> = unknown.iter().map(|&label| halve(generator(label))).collect();
        let as_known = |&label: &usize| Known { first_slot: first_slot(label), generator: generator(label) };
        let as_unknown = |(&label, &[half_way, _]): (&usize, &[usize; 2])| Unknown {
            label,
            first_slot: first_slot(label),
            half_way,
        };
        Self {
            vertices: columns.vertices(),
            known: known.iter().map(as_known).collect(),
            unknown: unknown.iter().zip(&halves).map(as_unknown).collect(),
            spare_checks: system.spare_checks.clone(),
            rows: RowSolver::new(system, columns.vertices(), &halves),
        }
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
        let shape = self.shape(codeword.symbol_size());
        let mut workspace = std::mem::take(&mut codeword.workspace);
        let table = workspace.room.reuse(shape.lanes());
        let slots = codeword.bytes(0..codeword.code().length());
        self.fill_table(&mut Machine::new(widest, &mut workspace.registers), shape, slots, table);
        let unloader = Unloader::new(widest, shape);
        for (unknown, column) in self.unknown.iter().zip(table.chunks_exact_mut(shape.pitch())) {
            if is_wanted(unknown.label) {
                let symbols = codeword.bytes_mut(unknown.first_slot..unknown.first_slot + self.vertices);
                unloader.unload(column, unknown.half_way, symbols);
            }
        }
        codeword.workspace = workspace;
    }

    /// The bytes that [`Self::encode`] needs: the table, and one column before it.
    pub fn room(&self, symbol_size: usize) -> usize {
        let shape = self.shape(symbol_size);
        (shape.lanes() + shape.pitch()) * LANE_BYTES
    }

    /// Leaves the unknown columns at the start of `room`, which is also where the table is.
    ///
    /// The table starts one column in. So each finished column lands on memory that the table has
    /// just given up, and that is still in the cache.
    pub fn encode(&self, machine: &mut Machine, message: &[u8], room: &mut [u8], symbol_size: usize) {
        let shape = self.shape(symbol_size);
        let to_cache_line = room.as_ptr().addr().wrapping_neg() % LANE_BYTES;
        let table_start = to_cache_line + shape.rows() * LANE_BYTES;
        self.fill_table(machine, shape, message, &mut room[table_start..].as_chunks_mut().0[..shape.lanes()]);
        let unloader = Unloader::new(machine.widest, shape);
        for (number, unknown) in self.unknown.iter().enumerate() {
            let (parity, column) = room.split_at_mut(table_start + number * shape.pitch() * LANE_BYTES);
            let symbols = &mut parity[number * shape.column_bytes()..];
            unloader.unload(column.as_chunks_mut().0, unknown.half_way, symbols);
        }
    }

    fn fill_table(&self, machine: &mut Machine, shape: Shape, slots: &[u8], table: &mut [Lane]) {
        table::load(machine.widest, shape, table, slots, &self.known);
        self.rows.run(machine, shape, table);
    }

    fn shape(&self, symbol_size: usize) -> Shape {
        let columns = (2 * self.known.len()).max(self.unknown.len());
        Shape { vertices: self.vertices, columns, symbol_size }
    }
}

/// Deals the bits of a generator to the two sides in turn, from the highest, whose terms lie furthest back.
fn halve(generator: usize) -> [usize; 2] {
    let mut halves = [0; 2];
    let bits = (0..usize::BITS).rev().map(|bit| 1 << bit).filter(|bit| generator & bit != 0);
    bits.enumerate().for_each(|(turn, bit)| halves[turn % 2] |= bit);
    halves
}

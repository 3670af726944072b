//! Solving the table row by row, in ascending order of the coefficients.

use super::table::Shape;
use super::terms::{BLOCK, BlockTerms, Terms};
use super::vertex::VertexSystem;
use crate::code::cpu::simd::{self, Kernel, LANE_BYTES, Lane, Vector};
use crate::code::encode::schedule::Machine;
use crate::code::encode::upcoming::{Pieces, Upcoming};

#[derive(Debug)]
pub(super) struct RowSolver {
    system: VertexSystem,
    /// Of the left and of the right side.
    terms: [Terms; 2],
}

impl RowSolver {
    /// `halves` has the bits along which the left and the right side see each unknown column moved.
    pub fn new(system: VertexSystem, vertices: usize, halves: &[[usize; 2]]) -> Self {
        let moves = |side: usize| halves.iter().map(|halves| halves[side]).collect::<Vec<_>>();
        Self { system, terms: [0, 1].map(|side| Terms::new(vertices, &moves(side))) }
    }

    /// Replaces the known columns in each row by the unknown ones. Each block prefetches for the next.
    pub fn run(&self, machine: &mut Machine, shape: Shape, table: &mut [Lane]) {
        let pitch = shape.pitch();
        let select = |first: usize, selected: &mut [BlockTerms; 2]| {
            self.terms
                .iter()
                .zip(selected)
                .for_each(|(terms, selected)| terms.select(first, pitch, selected));
        };
        let (mut terms, mut next_terms): ([BlockTerms; 2], [BlockTerms; 2]) = Default::default();
        let mut upcoming = Upcoming::default();
        select(0, &mut terms);
        for first in (0..shape.rows()).step_by(BLOCK) {
            let next = first + BLOCK;
            select(next, &mut next_terms);
            upcoming.clear();
            let mut queue = |run: usize| upcoming.push([run * LANE_BYTES], BLOCK * LANE_BYTES);
            (0..shape.columns).for_each(|column| queue(column * pitch + Shape::lane(next)));
            next_terms.iter().flat_map(BlockTerms::runs).for_each(queue);
            for row in first..next {
                let pieces = upcoming.at(table.as_flattened(), 0).share(row - first, BLOCK);
                simd::run_with(
                    machine.widest,
                    Row { solver: self, machine, table, pitch, row, terms: &terms, pieces },
                );
            }
            std::mem::swap(&mut terms, &mut next_terms);
        }
    }
}

struct Row<'a, 'm> {
    solver: &'a RowSolver,
    machine: &'a mut Machine<'m>,
    table: &'a mut [Lane],
    pitch: usize,
    row: usize,
    terms: &'a [BlockTerms; 2],
    pieces: Pieces<'a>,
}

impl Kernel for Row<'_, '_> {
    /// The first d registers start as what the left vertex sees. Adding the left terms to its unknowns
    /// gives the half-way row, and adding the right terms to that gives what the right vertex sees.
    #[inline(always)]
    fn run<V: Vector>(self) {
        let Self { solver, machine, table, pitch, row, terms: [left, right], mut pieces } = self;
        let system @ &VertexSystem { first_group, unknowns, first_change, .. } = &solver.system;
        let (degree, at) = (system.labels.len(), Shape::lane(row));
        // The programs get most of the pieces, since they work in the first-level cache and leave memory idle.
        let mut during_terms = pieces.split_off(8);

        for (lane, column) in machine.registers()[unknowns..degree].iter_mut().zip(table.chunks_exact(pitch))
        {
            V::load(&column[at]).store(lane);
        }
        machine.run(&system.left, &mut pieces);

        let (second_group, known) =
            machine.registers()[first_group..degree].split_at_mut(unknowns - first_group);
        for (lane, column) in known.iter_mut().zip(table[(degree - unknowns) * pitch..].chunks_exact(pitch)) {
            V::load(&column[at]).store(lane);
        }
        second_group.iter_mut().for_each(|lane| V::zero().store(lane));
        left.add::<V>(row % BLOCK, table, machine, &mut during_terms);
        for (half_way, column) in machine.registers()[..unknowns].iter().zip(table.chunks_exact_mut(pitch)) {
            V::load(half_way).store(&mut column[at]);
        }
        right.add::<V>(row % BLOCK, table, machine, &mut during_terms);
        during_terms.fetch_rest();

        machine.run(&system.right, &mut pieces);
        let changes = &machine.registers()[first_change..][..unknowns];
        for (change, column) in changes.iter().zip(table.chunks_exact_mut(pitch)) {
            V::load(change).plus(&column[at]).store(&mut column[at]);
        }
        pieces.fetch_rest();
    }
}

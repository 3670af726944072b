//! The encoder for the Cayley graphs.
//!
//! Call the n symbols with one left label a *column*. Moving a column along a generator g is
//! multiplication by ∏(1 + tᵢ) over the bits i of g, in the ring F_2[t₁..t_k]/(tᵢ²); [`basis`]
//! turns a column into its coefficients there. Coefficient S of the moved column is the sum of
//! the coefficients S \ T over all T ⊆ S ∩ g. So in ascending order of S, each coefficient faces
//! the checks of a single vertex, shifted by an offset made of coefficients already known.
//!
//! That sum has up to 2^k terms. So a parity column is kept half-way, moved along every other bit
//! of its generator, and each side sees it moved along only half of them. `docs/algorithm.md` has
//! the derivation.

mod basis;
mod rows;
mod table;
mod terms;
pub(super) mod vertex;

use rows::RowSolver;
use table::{Shape, Table};

use super::schedule::Machine;
use crate::code::graph::Cayley;
use crate::code::inner::LineCode;
use crate::code::{Graph, Plane};

#[derive(Debug)]
pub(in crate::code) struct LiftEncoder {
    vertices: usize,
    /// The generator of each message label.
    generators: Vec<usize>,
    /// The bits along which each parity column is kept moved.
    half_ways: Vec<usize>,
    rows: RowSolver,
}

impl LiftEncoder {
    pub fn new(plane: Plane, code: &LineCode, graph: &Cayley) -> Self {
        let (parity, message) = graph.generators().split_at(2 * code.redundancy());
        let halves: Vec<[usize; 2]> = parity.iter().map(|&generator| halve(generator)).collect();
        Self {
            vertices: graph.vertices(),
            generators: message.to_vec(),
            half_ways: halves.iter().map(|[left, _]| *left).collect(),
            rows: RowSolver::new(plane, code, graph, &halves),
        }
    }

    pub fn room(&self, symbol_size: usize) -> usize {
        self.shape(symbol_size).bytes()
    }

    pub fn encode(&self, machine: &mut Machine, message: &[u8], room: &mut [u8], symbol_size: usize) {
        let shape = self.shape(symbol_size);
        let mut table = Table::new(machine.widest, shape, room);
        table.load(message, &self.generators);
        self.rows.run(machine, shape, table.lanes());
        table.unload(&self.half_ways);
    }

    fn shape(&self, symbol_size: usize) -> Shape {
        let columns = (2 * self.generators.len()).max(self.half_ways.len());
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

//! Solving for whole columns, by the method that suits the code.

use super::{HalvingSolver, LiftSolver};
use crate::code::columns::{Columns, Order};
use crate::code::{Codeword, InstructionSet};

/// Computes some columns from all the others.
#[derive(Debug)]
pub(in crate::code) enum Solver {
    Lift(Box<LiftSolver>),
    Halving(Box<HalvingSolver>),
}

impl Solver {
    /// The solver for any labels, if the checks determine them.
    pub fn for_labels(columns: &Columns, labels: &[usize]) -> Option<Self> {
        Some(match columns.order() {
            Order::ByLabel => Self::Lift(LiftSolver::for_labels(columns, labels)?.into()),
            Order::ByVertex => Self::Halving(HalvingSolver::for_labels(columns, labels)?.into()),
        })
    }

    /// The checks that the solver does not use. A solution meets all the others at every vertex,
    /// and these too if the known columns belong to a codeword.
    pub fn spare_checks(&self) -> &[usize] {
        match self {
            Self::Lift(solver) => solver.spare_checks(),
            Self::Halving(solver) => solver.spare_checks(),
        }
    }

    /// Overwrites those of the unknown columns whose labels are wanted.
    pub fn solve(&self, codeword: &mut Codeword, is_wanted: impl Fn(usize) -> bool) {
        self.solve_with(InstructionSet::current(), codeword, &is_wanted);
    }

    pub fn solve_with(
        &self,
        widest: InstructionSet,
        codeword: &mut Codeword,
        is_wanted: &dyn Fn(usize) -> bool,
    ) {
        match self {
            Self::Lift(solver) => solver.solve_with(widest, codeword, is_wanted),
            Self::Halving(solver) => solver.solve_with(widest, codeword, is_wanted),
        }
    }

    /// The bytes that [`Self::encode`] needs, which are at least those of the parity.
    pub fn room(&self, symbol_size: usize) -> usize {
        match self {
            Self::Lift(solver) => solver.room(symbol_size),
            Self::Halving(solver) => solver.room(symbol_size),
        }
    }

    /// Leaves the unknown columns, which must be the parity, at the start of `room`.
    pub fn encode(&self, machine: &mut super::Machine, message: &[u8], room: &mut [u8], symbol_size: usize) {
        match self {
            Self::Lift(solver) => solver.encode(machine, message, room, symbol_size),
            Self::Halving(solver) => solver.encode(machine, message, room, symbol_size),
        }
    }
}

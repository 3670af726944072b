//! A stored code on a Cayley graph, seen as columns.
//!
//! A *column* is the n symbols that share a left label, in the order of their left vertices. They
//! lie in consecutive slots. Every vertex has the same checks on the same labels, and a right
//! vertex sees each column moved along its generator.

use std::ops::Range;
use std::sync::Arc;

use super::graph::Cayley;
use super::inner::LineCode;
use super::{Codeword, Graph};
use crate::code::algebra::BitMatrix;
use crate::code::cpu::simd::xor_into;

#[derive(Debug)]
pub(super) struct Columns {
    graph: Arc<Cayley>,
    /// The independent checks of a left vertex and then those of a right one, as left labels.
    checks: Vec<Vec<usize>>,
}

impl Columns {
    pub fn new(lines: &LineCode, graph: Arc<Cayley>) -> Self {
        let left = lines.basis().map(<[usize]>::to_vec);
        let right = lines.basis().map(|line| line.iter().map(|&point| graph.left_labels()[point]).collect());
        Self { checks: left.chain(right).collect(), graph }
    }

    pub fn graph(&self) -> &Cayley {
        &self.graph
    }

    pub fn vertices(&self) -> usize {
        self.graph.vertices()
    }

    pub fn labels(&self) -> Range<usize> {
        0..self.graph.degree()
    }

    pub fn checks(&self) -> &[Vec<usize>] {
        &self.checks
    }

    pub fn left_checks(&self) -> &[Vec<usize>] {
        &self.checks[..self.checks.len() / 2]
    }

    /// A row for each check, and a column for each label.
    pub fn check_matrix(&self) -> BitMatrix {
        BitMatrix::from_supports(self.graph.degree(), self.checks.iter().map(|check| check.iter().copied()))
    }

    /// There is a parity label for each check, and the labels after those carry the message.
    pub fn message_labels(&self) -> Range<usize> {
        self.checks.len()..self.graph.degree()
    }

    #[inline]
    pub fn slots(&self, label: usize) -> Range<usize> {
        let message = self.message_labels();
        let first = label.checked_sub(message.start).unwrap_or(label + message.len()) * self.vertices();
        first..first + self.vertices()
    }

    /// Adds to `sum` the syndrome of a check at a vertex of the check's side.
    pub fn add_syndrome(&self, codeword: &Codeword, check: usize, vertex: usize, sum: &mut [u8]) {
        let is_left = check < self.left_checks().len();
        for &label in &self.checks[check] {
            let left_vertex = if is_left { vertex } else { vertex ^ self.graph.generators()[label] };
            let slot = self.slots(label).start + left_vertex;
            xor_into(sum, codeword.bytes(slot..slot + 1));
        }
    }
}

/// Turns a column into its coefficients, or back: symbol S becomes the sum of the symbols whose
/// index has all the bits of S.
pub(super) fn transform(column: &mut [u8], symbol_size: usize) {
    let vertices = column.len() / symbol_size;
    debug_assert!(vertices.is_power_of_two());
    for half in (0..vertices.ilog2()).map(|bit| symbol_size << bit) {
        for pair in column.chunks_exact_mut(2 * half) {
            let (without_bit, with_bit) = pair.split_at_mut(half);
            xor_into(without_bit, with_bit);
        }
    }
}

/// Every subset of the bits of `set`, from `set` down to the empty one.
#[inline(always)]
pub(super) fn subsets(set: usize) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(set), move |&subset| subset.checked_sub(1).map(|below| below & set))
}

//! A stored code on a Cayley graph, seen as columns.
//!
//! A *column* is the n symbols that share a left label, in the order of their left vertices. Every
//! vertex has the same checks on the same labels, and a right vertex sees each column moved along
//! its generator.

use std::ops::Range;
use std::sync::Arc;

use super::graph::Cayley;
use super::inner::LineCode;
use super::{Codeword, Graph};
use crate::code::algebra::BitMatrix;
use crate::code::cpu::simd::xor_into;

/// How the message's slots are ordered, and then the parity's.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Order {
    /// Each column lies in consecutive slots.
    ByLabel,
    /// The edges of each left vertex do, so that a range of the message has its lines to itself.
    ByVertex,
}

#[derive(Debug)]
pub(super) struct Columns {
    order: Order,
    graph: Arc<Cayley>,
    /// The independent checks of a left vertex and then those of a right one, as left labels.
    checks: Vec<Vec<usize>>,
}

impl Columns {
    pub fn new(lines: &LineCode, graph: Arc<Cayley>, order: Order) -> Self {
        let left = lines.basis().map(<[usize]>::to_vec);
        let right = lines.basis().map(|line| line.iter().map(|&point| graph.left_labels()[point]).collect());
        Self { order, checks: left.chain(right).collect(), graph }
    }

    pub fn order(&self) -> Order {
        self.order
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

    /// The slot of the edge with this label at this left vertex.
    #[inline(always)]
    pub fn slot(&self, label: usize, vertex: usize) -> usize {
        let message = self.message_labels();
        let (first_slot, part) = match label < message.start {
            true => (message.len() * self.vertices(), 0..message.start),
            false => (0, message),
        };
        match self.order {
            Order::ByLabel => first_slot + (label - part.start) * self.vertices() + vertex,
            Order::ByVertex => first_slot + vertex * part.len() + label - part.start,
        }
    }

    /// The position of the edge in a slot.
    pub fn position(&self, slot: usize) -> usize {
        let message = self.message_labels();
        let (rank, part) = match slot.checked_sub(message.len() * self.vertices()) {
            Some(rank) => (rank, 0..message.start),
            None => (slot, message),
        };
        let (vertex, label) = match self.order {
            Order::ByLabel => (rank % self.vertices(), rank / self.vertices()),
            Order::ByVertex => (rank / part.len(), rank % part.len()),
        };
        vertex * self.labels().len() + part.start + label
    }

    /// The slots of a column, by vertex.
    pub fn slots(&self, label: usize) -> impl Iterator<Item = usize> + '_ {
        (0..self.vertices()).map(move |vertex| self.slot(label, vertex))
    }

    /// The same as a range, for a code that is ordered by label.
    #[inline]
    pub fn run(&self, label: usize) -> Range<usize> {
        debug_assert_eq!(self.order, Order::ByLabel);
        let first = self.slot(label, 0);
        first..first + self.vertices()
    }

    /// The symbols of a column, with zeros for the erased ones.
    pub fn symbols<'a>(&'a self, codeword: &'a Codeword, label: usize) -> impl Iterator<Item = &'a [u8]> {
        self.slots(label).map(|slot| codeword.bytes(slot..slot + 1))
    }

    /// For each label, how many symbols of its column are erased.
    pub fn erasures(&self, codeword: &Codeword) -> Vec<usize> {
        if self.order == Order::ByLabel {
            return self.labels().map(|label| codeword.erasures(self.run(label))).collect();
        }
        let mut counts = vec![0u32; self.labels().len()];
        let (parity, message) = counts.split_at_mut(self.checks.len());
        let (in_message, in_parity) = codeword.erased().split_at(message.len() * self.vertices());
        for (counts, erased) in [(message, in_message), (parity, in_parity)] {
            for vertex in erased.chunks_exact(counts.len()) {
                counts.iter_mut().zip(vertex).for_each(|(count, &erased)| *count += u32::from(erased));
            }
        }
        counts.into_iter().map(|count| count as usize).collect()
    }

    /// Adds to `sum` the syndrome of a check at a vertex of the check's side.
    pub fn add_syndrome(&self, codeword: &Codeword, check: usize, vertex: usize, sum: &mut [u8]) {
        let is_left = check < self.left_checks().len();
        for &label in &self.checks[check] {
            let left_vertex = if is_left { vertex } else { vertex ^ self.graph.generators()[label] };
            let slot = self.slot(label, left_vertex);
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

//! The checks of a single pair of vertices, which every row of the table must meet.
//!
//! The first half of the parity settles the left checks whatever the second half is. So the
//! second half is chosen to cancel the right checks, which takes one small dense product.

use crate::code::InnerCode;
use crate::code::bits::BitMatrix;
use crate::code::encode::plan::Plan;
use crate::code::graph::Cayley;
use crate::code::inner::LineCode;

/// From the message in its labels' registers, computes the first half as if the second were zero.
pub(in crate::code::encode) fn left_checks(code: &LineCode) -> Plan {
    let mut plan = Plan::default();
    plan.push_inner_encoding(code, 0, 2 * code.redundancy()..code.length());
    plan
}

/// The first register of what [`right_checks`] computes.
pub(super) fn first_change(code: &LineCode) -> usize {
    code.length().max(Plan::table_registers(code.redundancy()))
}

/// From what a right vertex sees in the first d registers, by left labels, computes the change of
/// the parity that meets its checks and keeps the left ones.
pub(in crate::code::encode) fn right_checks(code: &LineCode, graph: &Cayley) -> Plan {
    let (degree, redundancy) = (code.length(), code.redundancy());
    let second_half = redundancy..2 * redundancy;
    let right_lines = || code.basis().map(|line| line.iter().map(|&point| graph.left_labels()[point]));

    // Reduce [left checks | 0] over [right checks | identity]: the rows of the second half then
    // say which right syndromes add up to each of its points.
    let left = code.basis().map(<[usize]>::to_vec);
    let right = right_lines().enumerate().map(|(row, line)| line.chain([degree + row]).collect());
    let mut stacked = BitMatrix::from_supports(degree + redundancy, left.chain(right));
    stacked.eliminate(0, 0..2 * redundancy);
    let stacked = &stacked;
    let inverse = second_half
        .clone()
        .map(|row| (0..redundancy).filter(move |column| stacked.get(row, degree + column)));
    let inverse = BitMatrix::from_supports(redundancy, inverse);

    // To stay in the first-level cache, the product's tables replace what the vertex sees, and the
    // first half replaces the syndromes.
    let (mut plan, changes) = (Plan::default(), first_change(code));
    for (row, line) in right_lines().enumerate() {
        plan.push(changes + row, line);
    }
    plan.push_product(&inverse, changes..changes + redundancy, changes + redundancy, 0);
    plan.push_inner_encoding(code, changes, second_half);
    plan
}

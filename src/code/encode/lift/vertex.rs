//! The checks of a single pair of vertices, which every row of the table must meet.
//!
//! The unknowns come in two groups. The first settles the left checks whatever the second is. So
//! the second is chosen to cancel the right checks, which takes one small dense product.

use crate::code::algebra::{BitMatrix, independent_checks, invert_checks};
use crate::code::columns::Columns;
use crate::code::encode::program::Program;
use crate::code::encode::schedule::Schedule;
use crate::code::encode::unrolled::Unrolled;
use crate::code::inner::LineCode;
use crate::code::{InnerCode, Plane};

/// Two programs that solve a row between them.
#[derive(Debug)]
pub(super) struct VertexSystem {
    /// The label in each of the first d registers: the first group, the second, then the known ones.
    pub labels: Vec<usize>,
    pub first_group: usize,
    pub unknowns: usize,
    pub spare_checks: Vec<usize>,
    /// From the known labels, computes the first group as if the second were zero.
    pub left: Schedule,
    /// From what a right vertex sees, computes the change of the unknowns that meets its checks and
    /// keeps the left ones, in the registers from `first_change` on.
    pub right: Schedule,
    pub first_change: usize,
}

impl VertexSystem {
    /// The inner code is cyclic, so lines do most of the work on the parity labels.
    pub fn for_parity(plane: Plane, lines: &LineCode, columns: &Columns) -> Self {
        Self {
            labels: columns.labels().collect(),
            first_group: lines.redundancy(),
            unknowns: columns.checks().len(),
            spare_checks: Vec::new(),
            left: Schedule::new(&left_parity(lines), Unrolled::LeftChecks.of(plane)),
            right: Schedule::new(&right_parity(lines, columns), Unrolled::RightChecks.of(plane)),
            first_change: first_change(columns),
        }
    }

    /// `None` if the checks do not determine the `unknown` labels.
    pub fn for_labels(columns: &Columns, unknown: &[usize]) -> Option<Self> {
        let (degree, checks, first_change) =
            (columns.labels().len(), columns.checks(), first_change(columns));
        let used = independent_checks(checks, unknown);
        if used.len() < unknown.len() {
            return None;
        }
        let used_checks: Vec<&[usize]> = used.iter().map(|&check| checks[check].as_slice()).collect();
        let first_group = used.partition_point(|&check| check < columns.left_checks().len());
        let (left_checks, right_checks) = used_checks.split_at(first_group);

        let (mut labels, left_inverse) = invert_checks(left_checks, unknown);
        let second_group: Vec<usize> =
            unknown.iter().copied().filter(|label| !labels.contains(label)).collect();
        labels.extend(second_group);
        let (_, inverse) = invert_checks(&used_checks, &labels);
        labels.extend(columns.labels().filter(|label| !unknown.contains(label)));
        let mut register_of = vec![0; degree];
        labels.iter().enumerate().for_each(|(register, &label)| register_of[label] = register);
        let registers = |check: &[usize]| check.iter().map(|&label| register_of[label]).collect::<Vec<_>>();

        // In both programs the product's tables replace symbols that are no longer needed.
        let (mut left, syndromes) = (Program::default(), unknown.len() + first_change);
        for (row, check) in left_checks.iter().enumerate() {
            left.push(
                syndromes + row,
                registers(check).into_iter().filter(|&source| source >= unknown.len()),
            );
        }
        left.push_product(&left_inverse, syndromes..syndromes + first_group, 0, unknown.len());

        let mut right = Program::default();
        for (row, check) in right_checks.iter().enumerate() {
            right.push(syndromes + row, registers(check));
        }
        let from_right = inverse.submatrix(0..unknown.len(), first_group..unknown.len());
        right.push_product(&from_right, syndromes..syndromes + right_checks.len(), first_change, 0);

        Some(Self {
            labels,
            first_group,
            unknowns: unknown.len(),
            spare_checks: (0..checks.len()).filter(|check| !used.contains(check)).collect(),
            left: Schedule::new(&left, None),
            right: Schedule::new(&right, None),
            first_change,
        })
    }
}

/// The first register beyond both a vertex's symbols and the tables that replace them.
fn first_change(columns: &Columns) -> usize {
    columns.labels().len().max(Program::table_registers(columns.left_checks().len()))
}

pub(in crate::code::encode) fn left_parity(lines: &LineCode) -> Program {
    let mut program = Program::default();
    program.push_inner_encoding(lines, 0, 2 * lines.redundancy()..lines.length());
    program
}

pub(in crate::code::encode) fn right_parity(lines: &LineCode, columns: &Columns) -> Program {
    let (redundancy, changes) = (lines.redundancy(), first_change(columns));
    let second_group = redundancy..2 * redundancy;
    let checks: Vec<&[usize]> = columns.checks().iter().map(Vec::as_slice).collect();
    let (_, inverse) = invert_checks(&checks, &Vec::from_iter(0..2 * redundancy));
    let from_right: BitMatrix = inverse.submatrix(second_group.clone(), redundancy..2 * redundancy);

    // To stay in the first-level cache, the product's tables replace what the vertex sees, and the
    // first group replaces the syndromes.
    let mut program = Program::default();
    for (row, check) in checks[redundancy..].iter().enumerate() {
        program.push(changes + row, check.iter().copied());
    }
    program.push_product(&from_right, changes..changes + redundancy, changes + redundancy, 0);
    program.push_inner_encoding(lines, changes, second_group);
    program
}

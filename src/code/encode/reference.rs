//! The encoder for the Cayley graphs as `docs/algorithm.md` tells it, with no thought for speed.
//! The tuned encoder is tested against it.

use crate::code::algebra::{invert_checks, ones};
use crate::code::columns::{Columns, subsets};

type Symbol = Vec<u8>;

/// From the message columns, computes the parity columns. Both are in the order of their labels.
pub(super) fn parity(columns: &Columns, message: &[Vec<Symbol>]) -> Vec<Vec<Symbol>> {
    let (vertices, zero) = (columns.vertices(), vec![0; message[0][0].len()]);
    let checks: Vec<&[usize]> = columns.checks().iter().map(Vec::as_slice).collect();
    let parity_labels: Vec<usize> = (0..columns.message_labels().start).collect();
    let (_, inverse) = invert_checks(&checks, &parity_labels);

    // Step 1: turn each column into its coefficients. Those of the parity start as zero.
    let mut table = vec![vec![zero.clone(); vertices]; parity_labels.len()];
    table.extend(message.iter().cloned().map(butterflies));

    for coefficient in 0..vertices {
        // Step 2: see by how much each check fails. A left vertex sees this coefficient of a column,
        // and a right vertex also sees those that lack some bits of the column's generator.
        let mut syndromes = vec![zero.clone(); checks.len()];
        for (check, labels) in checks.iter().enumerate() {
            let is_left = check < columns.left_checks().len();
            for &label in *labels {
                let moved_along = if is_left { 0 } else { columns.graph().generators()[label] };
                for lacking in subsets(coefficient & moved_along) {
                    add(&mut syndromes[check], &table[label][coefficient ^ lacking]);
                }
            }
        }
        // Step 3: give the parity the values that cancel the failures.
        for &label in &parity_labels {
            for check in ones(inverse.row(label)) {
                add(&mut table[label][coefficient], &syndromes[check]);
            }
        }
    }

    // Step 4: turn the parity's coefficients back into symbols.
    table.into_iter().take(parity_labels.len()).map(butterflies).collect()
}

/// For each bit, adds every symbol whose index has it to the one whose index does not.
fn butterflies(mut column: Vec<Symbol>) -> Vec<Symbol> {
    for bit in (0..column.len().ilog2()).map(|bit| 1 << bit) {
        for index in (0..column.len()).filter(|index| index & bit == 0) {
            let term = column[index | bit].clone();
            add(&mut column[index], &term);
        }
    }
    column
}

fn add(sum: &mut [u8], term: &[u8]) {
    sum.iter_mut().zip(term).for_each(|(sum, term)| *sum ^= term);
}

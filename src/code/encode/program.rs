//! Straight-line XOR programs on numbered registers.
//!
//! Whatever the encoders and the solver compute at a vertex is linear, and the same at every
//! vertex. So the linear algebra is done once, on bits, and leaves a list of steps like
//! `r7 = r90 + r113 + r201` that are then run on the symbols. This file writes such lists, in two
//! ways that take few XORs: along lines, and from tables of sums.

use std::ops::Range;

use foldhash::HashSet;

use crate::code::InnerCode;
use crate::code::algebra::BitMatrix;
use crate::code::inner::LineCode;

/// The four-Russians method tabulates all sums of this many inputs.
const TABLE_BITS: usize = 4;

/// A table holds the sums of two or more inputs. The inputs themselves have their registers already.
const TABLE_SIZE: usize = (1 << TABLE_BITS) - TABLE_BITS - 1;

/// Dense rows share their work in groups of this many.
const DENSE_ROWS: usize = 3;

/// Sets the `target` register to the sum of the `sources`.
#[derive(Debug, Clone)]
pub(super) struct Step {
    pub target: usize,
    pub sources: Vec<usize>,
}

/// Steps, in the order in which they run.
#[derive(Debug, Default)]
pub(super) struct Program {
    pub steps: Vec<Step>,
}

impl Program {
    pub fn push(&mut self, target: usize, sources: impl IntoIterator<Item = usize>) {
        self.steps.push(Step { target, sources: sources.into_iter().collect() });
    }

    /// Drops the steps that the `outputs` do not depend on. No register may be written twice.
    pub fn keep_what_leads_to(&mut self, outputs: &[usize]) {
        let mut needed: HashSet<usize> = outputs.iter().copied().collect();
        for step in self.steps.iter().rev() {
            if needed.contains(&step.target) {
                needed.extend(&step.sources);
            }
        }
        self.steps.retain(|step| needed.contains(&step.target));
    }

    /// Steps that compute the first `redundancy` points of an inner codeword whose point 0 is register
    /// `base`. Of the other points, those not among the `inputs` count as zero. A few registers
    /// after the inputs are spoiled.
    ///
    /// A point comes from a line where one has no other unknown. Only a handful cannot, and those
    /// come first, from their rows of the systematic generator matrix.
    pub fn push_inner_encoding(&mut self, code: &LineCode, base: usize, inputs: Range<usize>) {
        let (dense, along_lines) = peel(code);
        // Row p of this says which points from `redundancy` on add up to point p.
        let mut generator = code.check_matrix(code.length(), |point| point);
        generator.eliminate(0, 0..code.redundancy());

        let mut program = Self::default();
        dense.chunks(DENSE_ROWS).for_each(|points| program.push_dense_rows(&generator, points, &inputs));
        for Step { target, sources } in along_lines {
            let is_non_zero = |source: &usize| *source < code.redundancy() || inputs.contains(source);
            program.push(target, sources.into_iter().filter(is_non_zero));
        }
        for Step { target, sources } in program.steps {
            self.push(base + target, sources.into_iter().map(|source| base + source));
        }
    }

    /// Steps for a few rows of `generator`, which read each input only once. The inputs are sorted
    /// by the subset of the rows that they are in, and each subset is summed in a spare register.
    fn push_dense_rows(&mut self, generator: &BitMatrix, rows: &[usize], inputs: &Range<usize>) {
        let subset_of = |input: usize| bits_of(rows.iter().map(|&row| generator.get(row, input)));
        let (subsets, sum_of) = (1..1 << rows.len(), |subset: usize| inputs.end + subset);
        for subset in subsets.clone() {
            self.push(sum_of(subset), inputs.clone().filter(|&input| subset_of(input) == subset));
        }
        for (bit, &row) in rows.iter().enumerate() {
            self.push(row, subsets.clone().filter(|subset| subset >> bit & 1 == 1).map(sum_of));
        }
    }

    /// The registers that the tables of a product with this many inputs take.
    pub fn table_registers(inputs: usize) -> usize {
        inputs.div_ceil(TABLE_BITS) * TABLE_SIZE
    }

    /// Steps for `outputs = matrix · inputs`, with tables in the registers from `tables` on.
    ///
    /// This is the method of the four Russians: the inputs are taken four at a time, all sums of
    /// each four are tabulated, and an output then adds one entry of each table.
    pub fn push_product(&mut self, matrix: &BitMatrix, inputs: Range<usize>, outputs: usize, tables: usize) {
        let mut entries_of_row = vec![Vec::new(); matrix.rows()];
        for (number, first) in (0..inputs.len()).step_by(TABLE_BITS).enumerate() {
            let columns = first..inputs.len().min(first + TABLE_BITS);
            let table = self.push_table(inputs.start + first, columns.len(), tables + number * TABLE_SIZE);
            for (row, entries) in entries_of_row.iter_mut().enumerate() {
                entries.extend(table[bits_of(columns.clone().map(|column| matrix.get(row, column)))]);
            }
        }
        for (row, entries) in entries_of_row.into_iter().enumerate() {
            self.push(outputs + row, entries);
        }
    }

    /// Steps for all sums of `count` inputs, in the registers from `free` on. Returns the register
    /// of each subset's sum; the empty subset has none.
    fn push_table(&mut self, first_input: usize, count: usize, mut free: usize) -> Vec<Option<usize>> {
        let mut table = vec![None];
        for subset in 1usize..1 << count {
            let lowest = 1 << subset.trailing_zeros();
            if subset == lowest {
                table.push(Some(first_input + subset.ilog2() as usize));
            } else {
                self.push(free, [table[subset - lowest], table[lowest]].into_iter().flatten());
                table.push(Some(free));
                free += 1;
            }
        }
        table
    }
}

/// Orders the parity points so that nearly each lies on a line whose other points come earlier.
///
/// Returns the points for which no such line was left, and a step along its line for each of the others.
fn peel(code: &LineCode) -> (Vec<usize>, Vec<Step>) {
    let mut unknown: Vec<usize> = (0..code.redundancy()).collect();
    let parity_points_on =
        |line: &Vec<usize>| line.iter().filter(|&&point| point < code.redundancy()).count();
    let mut unknowns_on: Vec<usize> = code.lines().iter().map(parity_points_on).collect();
    let (mut dense, mut along_lines, mut solved_at) = (Vec::new(), Vec::new(), vec![0; code.length()]);
    loop {
        let lines_with = |point: usize, unknowns: usize| {
            let unknowns_on = &unknowns_on;
            code.lines_through(point).iter().copied().filter(move |&line| unknowns_on[line] == unknowns)
        };
        let point = match unknown.iter().find_map(|&point| Some((point, lines_with(point, 1).next()?))) {
            Some((point, line)) => {
                // The newest sources come last, so that a sum need not wait for the steps just before it.
                let mut sources: Vec<usize> = code.others(line, point).collect();
                sources.sort_by_key(|&source| solved_at[source]);
                along_lines.push(Step { target: point, sources });
                point
            }
            // Stuck: give up the point that leaves the most lines with a single unknown.
            None => {
                let unlocking = unknown.iter().copied().max_by_key(|&point| lines_with(point, 2).count());
                let Some(point) = unlocking else { return (dense, along_lines) };
                dense.push(point);
                point
            }
        };
        solved_at[point] = dense.len() + along_lines.len();
        unknown.retain(|&other| other != point);
        code.lines_through(point).iter().for_each(|&line| unknowns_on[line] -= 1);
    }
}

/// The number with these bits, from the lowest.
fn bits_of(bits: impl Iterator<Item = bool>) -> usize {
    bits.enumerate().map(|(place, bit)| usize::from(bit) << place).sum()
}

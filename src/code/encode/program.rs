//! Straight-line XOR programs, worked out once for each code.

use std::ops::Range;

use foldhash::HashSet;

use crate::code::InnerCode;
use crate::code::algebra::BitMatrix;
use crate::code::inner::LineCode;

/// The four-Russians method tabulates all sums of this many inputs.
const TABLE_BITS: usize = 4;

/// The sums of two or more inputs.
const TABLE_SIZE: usize = (1 << TABLE_BITS) - TABLE_BITS - 1;

/// Dense rows share their work in groups of this many.
const DENSE_ROWS: usize = 3;

/// Sets the `target` register to the sum of the `sources`.
#[derive(Debug)]
pub(super) struct Step {
    pub target: usize,
    pub sources: Vec<usize>,
}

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
        let (dense, peeled) = peel(code);
        let mut systematic = code.check_matrix(code.length(), |point| point);
        systematic.eliminate(0, 0..code.redundancy());
        let mut push = |target: usize, sources: Vec<usize>| {
            self.push(base + target, sources.into_iter().map(|source| base + source));
        };
        for points in dense.chunks(DENSE_ROWS) {
            // Inputs that go to the same subset of these points are summed only once.
            let subset_of = |input: usize| bits_of(points.iter().map(|&point| systematic.get(point, input)));
            let subsets = 1..1 << points.len();
            for subset in subsets.clone() {
                push(
                    inputs.end + subset,
                    inputs.clone().filter(|&input| subset_of(input) == subset).collect(),
                );
            }
            for (bit, &point) in points.iter().enumerate() {
                let with_point = subsets.clone().filter(|subset| subset >> bit & 1 == 1);
                push(point, with_point.map(|subset| inputs.end + subset).collect());
            }
        }
        for Step { target, mut sources } in peeled {
            sources.retain(|source| *source < code.redundancy() || inputs.contains(source));
            push(target, sources);
        }
    }

    /// The registers that the tables of a product with this many inputs take.
    pub fn table_registers(inputs: usize) -> usize {
        inputs.div_ceil(TABLE_BITS) * TABLE_SIZE
    }

    /// Steps for `outputs = matrix · inputs`, with tables in the registers from `tables` on.
    pub fn push_product(&mut self, matrix: &BitMatrix, inputs: Range<usize>, outputs: usize, tables: usize) {
        let mut sources = vec![Vec::new(); matrix.rows()];
        for first in (0..inputs.len()).step_by(TABLE_BITS) {
            let bits = TABLE_BITS.min(inputs.len() - first);
            let register_of = |subset: usize| match subset.is_power_of_two() {
                true => inputs.start + first + subset.ilog2() as usize,
                false => tables + first / TABLE_BITS * TABLE_SIZE + subset - 2 - subset.ilog2() as usize,
            };
            for subset in (1usize..1 << bits).filter(|subset| !subset.is_power_of_two()) {
                let rest = subset & (subset - 1);
                self.push(register_of(subset), [register_of(rest), register_of(subset ^ rest)]);
            }
            for (row, sources) in sources.iter_mut().enumerate() {
                let subset = bits_of((first..first + bits).map(|column| matrix.get(row, column)));
                sources.extend((subset != 0).then(|| register_of(subset)));
            }
        }
        for (row, sources) in sources.into_iter().enumerate() {
            self.push(outputs + row, sources);
        }
    }
}

/// The parity points that no line gives, and a step along a line for each of the others.
fn peel(code: &LineCode) -> (Vec<usize>, Vec<Step>) {
    let mut unknown: Vec<usize> = (0..code.redundancy()).collect();
    let unknowns_on = |line: &Vec<usize>| line.iter().filter(|&&point| point < unknown.len()).count();
    let mut open: Vec<usize> = code.lines().iter().map(unknowns_on).collect();
    let (mut dense, mut peeled) = (Vec::new(), Vec::new());
    loop {
        let lines_with = |point: usize, count: usize| {
            let open = &open;
            code.lines_through(point).iter().copied().filter(move |&line| open[line] == count)
        };
        let point = match unknown.iter().find_map(|&point| Some((point, lines_with(point, 1).next()?))) {
            Some((point, line)) => {
                peeled.push(Step { target: point, sources: code.others(line, point).collect() });
                point
            }
            None => {
                let unlocking = unknown.iter().copied().max_by_key(|&point| lines_with(point, 2).count());
                let Some(point) = unlocking else { return (dense, peeled) };
                dense.push(point);
                point
            }
        };
        unknown.retain(|&other| other != point);
        code.lines_through(point).iter().for_each(|&line| open[line] -= 1);
    }
}

/// The number with these bits, from the lowest.
fn bits_of(bits: impl Iterator<Item = bool>) -> usize {
    bits.enumerate().map(|(place, bit)| usize::from(bit) << place).sum()
}

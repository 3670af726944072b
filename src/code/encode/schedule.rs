//! Straight-line XOR programs, compiled once for each code.

use std::ops::Range;

use crate::code::InnerCode;
use crate::code::bits::{BitMatrix, ones};
use crate::code::inner::LineCode;
use crate::code::simd::{Lane, Vector};

/// The four-Russians method tabulates all sums of this many inputs.
const TABLE_BITS: usize = 4;

/// Steps of the form `lanes[target] = lanes[a] ^ lanes[b] ^ ...`.
#[derive(Debug, Clone, Default)]
pub(super) struct Schedule {
    /// Each step's target and number of sources.
    steps: Vec<(u32, u32)>,
    sources: Vec<u32>,
}

impl Schedule {
    pub fn push(&mut self, target: usize, sources: impl IntoIterator<Item = usize>) {
        let before = self.sources.len();
        self.sources.extend(sources.into_iter().map(|source| source as u32));
        self.steps.push((target as u32, (self.sources.len() - before) as u32));
    }

    /// Steps that complete an inner codeword in lanes `0..d` by computing its first `redundancy`
    /// points. The lanes in `zeros` are taken as zero and not read.
    ///
    /// A point comes from a line where one has no other unknown. Only a handful cannot, and those
    /// come from their row of the systematic generator matrix, which is five times as long.
    pub fn push_inner_encoding(&mut self, code: &LineCode, zeros: Range<usize>) {
        let redundancy = code.redundancy();
        let mut systematic = code.check_matrix(code.length(), |point| point);
        systematic.eliminate(0, 0..redundancy);
        let mut unknown: Vec<usize> = (0..redundancy).collect();
        let mut open: Vec<usize> = code
            .lines()
            .iter()
            .map(|line| line.iter().filter(|&&point| point < redundancy).count())
            .collect();
        while !unknown.is_empty() {
            let lines_with = |point: usize, count: usize| {
                let open = &open;
                code.lines_through(point).iter().copied().filter(move |&line| open[line] == count)
            };
            let peeled = unknown.iter().find_map(|&point| Some((point, lines_with(point, 1).next()?)));
            let (point, sources): (usize, Vec<usize>) = match peeled {
                Some((point, line)) => (point, code.others(line, point).collect()),
                None => {
                    let unlocking = unknown.iter().copied().max_by_key(|&point| lines_with(point, 2).count());
                    let point = unlocking.unwrap_or(unknown[0]);
                    (point, ones(systematic.row(point)).filter(|&other| other != point).collect())
                }
            };
            self.push(point, sources.into_iter().filter(|source| !zeros.contains(source)));
            unknown.retain(|&other| other != point);
            code.lines_through(point).iter().for_each(|&line| open[line] -= 1);
        }
    }

    /// How many lanes [`Self::push_product`] needs for its tables.
    pub fn table_lanes(inputs: usize) -> usize {
        inputs.div_ceil(TABLE_BITS) << TABLE_BITS
    }

    /// Steps for `outputs = matrix · inputs`, with tables in the lanes from `tables` on.
    pub fn push_product(&mut self, matrix: &BitMatrix, inputs: Range<usize>, outputs: usize, tables: usize) {
        let mut sources = vec![Vec::new(); matrix.rows()];
        for first in (0..inputs.len()).step_by(TABLE_BITS) {
            let bits = TABLE_BITS.min(inputs.len() - first);
            let lane_of = |subset: usize| match subset.is_power_of_two() {
                true => inputs.start + first + subset.ilog2() as usize,
                false => tables + Self::table_lanes(first) + subset,
            };
            for subset in (1usize..1 << bits).filter(|subset| !subset.is_power_of_two()) {
                let rest = subset & (subset - 1);
                self.push(lane_of(subset), [lane_of(rest), lane_of(subset ^ rest)]);
            }
            for (row, sources) in sources.iter_mut().enumerate() {
                let subset: usize =
                    (0..bits).map(|bit| usize::from(matrix.get(row, first + bit)) << bit).sum();
                sources.extend((subset != 0).then(|| lane_of(subset)));
            }
        }
        for (row, sources) in sources.into_iter().enumerate() {
            self.push(outputs + row, sources);
        }
    }

    #[inline(always)]
    pub fn run<V: Vector>(&self, lanes: &mut [Lane]) {
        let mut rest = self.sources.as_slice();
        for &(target, count) in &self.steps {
            let sources;
            (sources, rest) = rest.split_at(count as usize);
            let (fours, tail) = sources.as_chunks::<4>();
            let mut sum = V::zero();
            for &[a, b, c, d] in fours {
                let first = V::load(&lanes[a as usize]).plus(&lanes[b as usize]);
                let second = V::load(&lanes[c as usize]).plus(&lanes[d as usize]);
                sum = sum.xor(first.xor(second));
            }
            for &source in tail {
                sum = sum.plus(&lanes[source as usize]);
            }
            sum.store(&mut lanes[target as usize]);
        }
    }
}

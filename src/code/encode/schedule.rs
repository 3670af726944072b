//! Straight-line XOR programs, compiled once for each code.

use std::ops::Range;

use crate::code::InnerCode;
use crate::code::bits::{BitMatrix, ones};
use crate::code::inner::LineCode;
use crate::code::memory::Lanes;
use crate::code::simd::{self, LANE_BYTES, Lane, Vector};

/// The four-Russians method tabulates all sums of this many inputs.
const TABLE_BITS: usize = 4;

/// The sums of two or more inputs.
const TABLE_SIZE: usize = (1 << TABLE_BITS) - TABLE_BITS - 1;

/// A register is named by its offset in units of this many bytes. Every `u16` is then in bounds,
/// and the processor scales it for free, so a source costs two instructions and no check.
const OFFSET_UNIT: usize = 8;

const REGISTERS: usize = (1 << u16::BITS) * OFFSET_UNIT / LANE_BYTES + 1;

/// Never written, so that it can pad a step to one of the arities.
const ZERO: usize = REGISTERS - 2;

/// The numbers of sources for which there is an unrolled loop.
const ARITIES: [usize; 6] = [2, 8, 12, 15, 16, 20];

/// The lanes that a schedule works on.
pub(super) struct Registers<'a>(&'a mut [u8; REGISTERS * LANE_BYTES]);

impl<'a> Registers<'a> {
    /// Takes the registers and `more` lanes from the scratch memory.
    pub fn split_off(scratch: &'a mut Lanes, more: usize) -> (Self, &'a mut [Lane]) {
        let (registers, rest) = scratch.reuse(REGISTERS + more).split_at_mut(REGISTERS);
        (Self(&mut registers.as_flattened_mut().as_chunks_mut().0[0]), rest)
    }

    #[inline(always)]
    pub fn lanes(&mut self) -> &mut [Lane] {
        self.0.as_chunks_mut().0
    }

    #[inline(always)]
    fn at(&mut self, offset: &u16) -> &mut Lane {
        let start = usize::from(simd::load_scalar(offset)) * OFFSET_UNIT;
        &mut self.0[start..start + LANE_BYTES].as_chunks_mut().0[0]
    }
}

/// Steps of the form `register[target] = register[a] ^ register[b] ^ ...`.
#[derive(Debug, Clone, Default)]
pub(super) struct Schedule {
    /// Each step's target, then its sources.
    offsets: Vec<u16>,
    /// The arity and the number of consecutive steps that share it.
    runs: Vec<(usize, usize)>,
}

impl Schedule {
    pub fn push(&mut self, target: usize, sources: impl IntoIterator<Item = usize>) {
        let mut sources: Vec<usize> = sources.into_iter().collect();
        let Some(arity) = ARITIES.into_iter().find(|&arity| arity >= sources.len()) else {
            let rest = sources.split_off(ARITIES[ARITIES.len() - 1]);
            self.push(target, sources);
            return self.push(target, [target].into_iter().chain(rest));
        };
        sources.resize(arity, ZERO);
        let offset = |register: usize| (register * LANE_BYTES / OFFSET_UNIT) as u16;
        self.offsets.extend([target].into_iter().chain(sources).map(offset));
        match self.runs.last_mut() {
            Some((last, steps)) if *last == arity => *steps += 1,
            _ => self.runs.push((arity, 1)),
        }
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

    /// Steps for `outputs = matrix · inputs`, with tables in the lanes from `tables` on.
    pub fn push_product(&mut self, matrix: &BitMatrix, inputs: Range<usize>, outputs: usize, tables: usize) {
        let mut sources = vec![Vec::new(); matrix.rows()];
        for first in (0..inputs.len()).step_by(TABLE_BITS) {
            let bits = TABLE_BITS.min(inputs.len() - first);
            let lane_of = |subset: usize| match subset.is_power_of_two() {
                true => inputs.start + first + subset.ilog2() as usize,
                false => tables + first / TABLE_BITS * TABLE_SIZE + subset - 2 - subset.ilog2() as usize,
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

    /// Calls `meanwhile` at each long step, as a chance to prefetch.
    #[inline(always)]
    pub fn run<V: Vector>(&self, registers: &mut Registers, mut meanwhile: impl FnMut()) {
        let mut rest = self.offsets.as_slice();
        for &(arity, count) in &self.runs {
            let steps;
            (steps, rest) = rest.split_at(count * (arity + 1));
            let registers = Registers(&mut *registers.0);
            match arity {
                2 => run_steps::<V, 3>(steps, registers, &mut || {}),
                8 => run_steps::<V, 9>(steps, registers, &mut meanwhile),
                12 => run_steps::<V, 13>(steps, registers, &mut meanwhile),
                15 => run_steps::<V, 16>(steps, registers, &mut meanwhile),
                16 => run_steps::<V, 17>(steps, registers, &mut meanwhile),
                _ => run_steps::<V, 21>(steps, registers, &mut meanwhile),
            }
        }
    }
}

#[inline(always)]
fn run_steps<V: Vector, const OFFSETS: usize>(
    steps: &[u16],
    mut registers: Registers,
    meanwhile: &mut impl FnMut(),
) {
    for step in steps.as_chunks::<OFFSETS>().0 {
        meanwhile();
        let mut sum = V::load(registers.at(&step[1]));
        for source in &step[2..] {
            sum = sum.plus(registers.at(source));
        }
        sum.store(registers.at(&step[0]));
    }
}

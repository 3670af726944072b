//! Running a [`Program`] on 64-byte registers.

use foldhash::HashSet;

use super::program::{Program, Step};
use super::unrolled::Unrolled;
use super::upcoming::{Pieces, Trickle};
use crate::code::cpu::Lanes;
use crate::code::cpu::simd::{self, InstructionSet, Kernel, LANE_BYTES, Lane, Vector};

/// A register is named by its offset in units of this many bytes. Every `u16` is then in bounds,
/// and the processor scales it for free, so a source costs two instructions and no check.
const OFFSET_UNIT: usize = 8;

const REGISTERS: usize = (1 << u16::BITS) * OFFSET_UNIT / LANE_BYTES + 1;

/// Never written, so that it can pad a step to one of the arities.
const ZERO: usize = REGISTERS - 2;

/// The numbers of sources for which there is an unrolled loop.
const ARITIES: [usize; 8] = [2, 4, 6, 8, 12, 15, 16, MAX_ARITY];

const MAX_ARITY: usize = 20;

type Registers = [u8; REGISTERS * LANE_BYTES];

#[derive(Debug, Clone, Copy)]
pub(super) struct Register(u16);

impl Register {
    pub fn new(number: usize) -> Self {
        assert!(number <= ZERO, "a program needs too many registers");
        Self((number * LANE_BYTES / OFFSET_UNIT) as u16)
    }

    #[inline(always)]
    fn among<'a>(&self, registers: &'a mut Registers) -> &'a mut Lane {
        let start = usize::from(simd::load_scalar(&self.0)) * OFFSET_UNIT;
        &mut registers[start..start + LANE_BYTES].as_chunks_mut().0[0]
    }
}

/// Registers, and the instructions to use on them.
pub(in crate::code) struct Machine<'a> {
    pub(super) widest: InstructionSet,
    registers: &'a mut Registers,
}

impl<'a> Machine<'a> {
    /// `memory` must be new, or have served only machines.
    pub fn new(widest: InstructionSet, memory: &'a mut Lanes) -> Self {
        Self { widest, registers: &mut memory.reuse(REGISTERS).as_flattened_mut().as_chunks_mut().0[0] }
    }

    #[inline(always)]
    pub(super) fn registers(&mut self) -> &mut [Lane] {
        self.registers.as_chunks_mut().0
    }

    #[inline(always)]
    pub(super) fn register(&mut self, register: &Register) -> &mut Lane {
        register.among(self.registers)
    }

    /// Runs a schedule, and meanwhile fetches some of the `pieces`.
    pub(super) fn run(&mut self, schedule: &Schedule, pieces: &mut Pieces) {
        if !schedule.unrolled.is_some_and(|unrolled| unrolled.try_run(self.widest, self.registers(), pieces))
        {
            simd::run_with(self.widest, Run { schedule, registers: self.registers, pieces });
        }
    }
}

/// A program, laid out for the processor.
#[derive(Debug)]
pub(super) struct Schedule {
    /// Each step's target, then its sources.
    operands: Vec<Register>,
    /// The arity and the number of consecutive steps that share it.
    runs: Vec<(usize, usize)>,
    unrolled: Option<Unrolled>,
}

impl Schedule {
    /// `unrolled`, if there is one, must be the same program.
    pub fn new(program: &Program, unrolled: Option<Unrolled>) -> Self {
        let mut schedule = Self { operands: Vec::new(), runs: Vec::new(), unrolled };
        let mut steps = program.steps.as_slice();
        while !steps.is_empty() {
            // Steps with too many sources take several passes. Neighbouring ones take each pass
            // together, since their sources lie close and then stay in the first-level cache.
            let batch;
            (batch, steps) = steps.split_at(independent_long_steps(steps).max(1));
            let mut pass: Vec<Step> = batch.to_vec();
            while !pass.is_empty() {
                pass = pass.into_iter().filter_map(|step| schedule.push_part(step)).collect();
            }
        }
        schedule
    }

    /// Adds as much of a step as one arity takes, and returns the step that finishes it.
    fn push_part(&mut self, Step { target, mut sources }: Step) -> Option<Step> {
        let rest = sources.split_off(sources.len().min(MAX_ARITY));
        let arity = ARITIES.into_iter().find(|&arity| arity >= sources.len()).unwrap_or(MAX_ARITY);
        sources.resize(arity, ZERO);
        self.operands.extend([target].into_iter().chain(sources).map(Register::new));
        match self.runs.last_mut() {
            Some((last, steps)) if *last == arity => *steps += 1,
            _ => self.runs.push((arity, 1)),
        }
        (!rest.is_empty()).then(|| Step { target, sources: [&[target][..], &rest].concat() })
    }
}

/// How many steps from the first need several passes, and may be done in any order.
fn independent_long_steps(steps: &[Step]) -> usize {
    let (mut read, mut written) = (HashSet::default(), HashSet::default());
    let joins = |step: &&Step| {
        read.extend(step.sources.iter().copied());
        step.sources.len() > MAX_ARITY
            && !read.contains(&step.target)
            && written.insert(step.target)
            && !step.sources.iter().any(|source| written.contains(source))
    };
    steps.iter().take_while(joins).count()
}

struct Run<'a, 'p> {
    schedule: &'a Schedule,
    registers: &'a mut Registers,
    pieces: &'a mut Pieces<'p>,
}

impl Kernel for Run<'_, '_> {
    #[inline(always)]
    fn run<V: Vector>(self) {
        let Self { schedule, registers, pieces } = self;
        let (mut rest, mut trickle) = (schedule.operands.as_slice(), Trickle::new(*pieces));
        for &(arity, count) in &schedule.runs {
            let steps;
            (steps, rest) = rest.split_at(count * (arity + 1));
            match arity {
                2 => run_steps::<V, 3>(steps, registers, &mut trickle),
                4 => run_steps::<V, 5>(steps, registers, &mut trickle),
                6 => run_steps::<V, 7>(steps, registers, &mut trickle),
                8 => run_steps::<V, 9>(steps, registers, &mut trickle),
                12 => run_steps::<V, 13>(steps, registers, &mut trickle),
                15 => run_steps::<V, 16>(steps, registers, &mut trickle),
                16 => run_steps::<V, 17>(steps, registers, &mut trickle),
                _ => run_steps::<V, 21>(steps, registers, &mut trickle),
            }
        }
        *pieces = trickle.rest();
    }
}

#[inline(always)]
fn run_steps<V: Vector, const OPERANDS: usize>(
    steps: &[Register],
    registers: &mut Registers,
    trickle: &mut Trickle,
) {
    for step in steps.as_chunks::<OPERANDS>().0 {
        if OPERANDS > 7 {
            trickle.fetch(1);
        }
        let mut sum = V::load(step[1].among(registers));
        for source in &step[2..] {
            sum = sum.plus(source.among(registers));
        }
        sum.store(step[0].among(registers));
    }
}

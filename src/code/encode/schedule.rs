//! Running a [`Program`] on 64-byte registers.

use super::program::Program;
use super::unrolled::Unrolled;
use super::upcoming::{Pieces, STEPS_PER_PIECE};
use crate::code::cpu::Lanes;
use crate::code::cpu::simd::{self, InstructionSet, Kernel, LANE_BYTES, Lane, Vector};

/// A register is named by its offset in units of this many bytes. Every `u16` is then in bounds,
/// and the processor scales it for free, so a source costs two instructions and no check.
const OFFSET_UNIT: usize = 8;

const REGISTERS: usize = (1 << u16::BITS) * OFFSET_UNIT / LANE_BYTES + 1;

/// Never written, so that it can pad a step to one of the arities.
const ZERO: usize = REGISTERS - 2;

/// The numbers of sources for which there is an unrolled loop.
const ARITIES: [usize; 6] = [2, 8, 12, 15, 16, 20];

type Registers = [u8; REGISTERS * LANE_BYTES];

#[derive(Debug, Clone, Copy)]
pub(super) struct Register(u16);

impl Register {
    pub fn new(number: usize) -> Self {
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
        program.steps.iter().for_each(|step| schedule.push(step.target, step.sources.clone()));
        schedule
    }

    fn push(&mut self, target: usize, mut sources: Vec<usize>) {
        let Some(arity) = ARITIES.into_iter().find(|&arity| arity >= sources.len()) else {
            let rest = sources.split_off(ARITIES[ARITIES.len() - 1]);
            self.push(target, sources);
            return self.push(target, [target].into_iter().chain(rest).collect());
        };
        sources.resize(arity, ZERO);
        self.operands.extend([target].into_iter().chain(sources).map(Register::new));
        match self.runs.last_mut() {
            Some((last, steps)) if *last == arity => *steps += 1,
            _ => self.runs.push((arity, 1)),
        }
    }
}

struct Run<'a, 'p> {
    schedule: &'a Schedule,
    registers: &'a mut Registers,
    pieces: &'a mut Pieces<'p>,
}

impl Kernel for Run<'_, '_> {
    #[inline(always)]
    fn run<V: Vector>(mut self) {
        let (mut rest, mut long_steps) = (self.schedule.operands.as_slice(), 0);
        for &(arity, count) in &self.schedule.runs {
            let steps;
            (steps, rest) = rest.split_at(count * (arity + 1));
            match arity {
                2 => self.run_steps::<V, 3>(steps, &mut long_steps),
                8 => self.run_steps::<V, 9>(steps, &mut long_steps),
                12 => self.run_steps::<V, 13>(steps, &mut long_steps),
                15 => self.run_steps::<V, 16>(steps, &mut long_steps),
                16 => self.run_steps::<V, 17>(steps, &mut long_steps),
                _ => self.run_steps::<V, 21>(steps, &mut long_steps),
            }
        }
    }
}

impl Run<'_, '_> {
    #[inline(always)]
    fn run_steps<V: Vector, const OPERANDS: usize>(&mut self, steps: &[Register], long_steps: &mut usize) {
        let registers = &mut *self.registers;
        for step in steps.as_chunks::<OPERANDS>().0 {
            if OPERANDS > 3 {
                *long_steps += 1;
                if long_steps.is_multiple_of(STEPS_PER_PIECE) {
                    self.pieces.fetch_next();
                }
            }
            let mut sum = V::load(step[1].among(registers));
            for source in &step[2..] {
                sum = sum.plus(source.among(registers));
            }
            sum.store(step[0].among(registers));
        }
    }
}

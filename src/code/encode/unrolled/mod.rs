//! The programs of the default inner code as machine code, for AVX-512 and AVX2.
//!
//! A schedule loads each source's offset and then the source, and loads are what limits it. With
//! the offsets in the instructions, a program runs up to twice as fast. AVX2 runs the code twice, once
//! for each half of the lanes. Code for whole lanes is twice as long, and takes many minutes to compile.
//!
//! The `.steps` files are generated. A test compares them with the programs, and rewrites them if
//! `UPDATE_EXPECT=1` is set.

use std::hint::black_box;
use std::sync::atomic::{Ordering, compiler_fence};

use super::upcoming::{Pieces, Trickle};
use crate::code::Plane;
use crate::code::cpu::simd::{self, InstructionSet, Kernel, LANE_BYTES, Lane, Part, Vector};

/// A one-byte displacement reaches this many lanes, so banks of this size keep the code short.
const BANK: usize = 128;

#[derive(Debug, Clone, Copy)]
pub(super) enum Unrolled {
    InnerEncoding,
    LeftChecks,
    RightChecks,
}

impl Unrolled {
    /// Itself, if it was made for this plane.
    pub fn of(self, plane: Plane) -> Option<Self> {
        (plane == Plane::Ag16).then_some(self)
    }

    /// The cache lines to prefetch in each long step, so that they last to the end of the program.
    const fn lines_per_step(self) -> usize {
        match self {
            Self::InnerEncoding => 2,
            Self::LeftChecks | Self::RightChecks => 1,
        }
    }

    /// Runs the program as a schedule would, or returns false if the instruction set is too narrow.
    pub fn try_run(self, widest: InstructionSet, registers: &mut [Lane], pieces: &mut Pieces) -> bool {
        let operands = Operands { registers, pieces };
        match self {
            Self::InnerEncoding => simd::try_wide(widest, InnerEncoding(operands)),
            Self::LeftChecks => simd::try_wide(widest, LeftChecks(operands)),
            Self::RightChecks => simd::try_wide(widest, RightChecks(operands)),
        }
    }
}

type Banks<'a> = [&'a mut [Lane; BANK]; 4];

struct Operands<'a, 'p> {
    registers: &'a mut [Lane],
    pieces: &'a mut Pieces<'p>,
}

/// The registers, shifted so that each starts with this part of itself.
#[inline(always)]
fn banks<P: Part>(registers: &mut [Lane], part: usize) -> Banks<'_> {
    let shifted = registers.as_flattened_mut()[part * LANE_BYTES / P::PER_LANE..].as_chunks_mut().0;
    let banks = shifted.as_chunks_mut().0.first_chunk_mut().expect("a machine has far more registers");
    // Hidden from the compiler, which would otherwise address all banks from the first.
    banks.each_mut().map(black_box)
}

/// Takes a name, and steps of the form `target = source source ...;`.
macro_rules! kernel {
    ($name:ident: $($target:literal = $first:literal $($source:literal)*;)*) => {
        struct $name<'a, 'p>(Operands<'a, 'p>);

        impl Kernel for $name<'_, '_> {
            #[inline(always)]
            fn run<V: Vector>(self) {
                for part in 0..V::Part::PER_LANE {
                    let mut banks = banks::<V::Part>(self.0.registers, part);
                    let mut trickle = Trickle::new(*self.0.pieces);
                    $(
                        if const { [$first $(, $source)*].len() > 2 } {
                            begin_long_step(&mut trickle, const { Unrolled::$name.lines_per_step().div_ceil(V::Part::PER_LANE) });
                        }
                        let sum = load::<V::Part, $first>(&banks)$(.xor(load::<_, $source>(&banks)))*;
                        store::<_, $target>(sum, &mut banks);
                    )*
                    *self.0.pieces = trickle.rest();
                }
            }
        }
    };
}

/// Indexing in the steps themselves would give the compiler thousands of checks to prove needless.
#[inline(always)]
fn load<P: Part, const NUMBER: usize>(banks: &Banks) -> P {
    P::load(&banks[NUMBER / BANK][NUMBER % BANK], 0)
}

#[inline(always)]
fn store<P: Part, const NUMBER: usize>(value: P, banks: &mut Banks) {
    value.store(&mut banks[NUMBER / BANK][NUMBER % BANK], 0);
}

#[inline(always)]
fn begin_long_step(trickle: &mut Trickle, lines: usize) {
    trickle.fetch(lines);
    // Without this, the compiler keeps sources for later steps, by copying them to the stack.
    compiler_fence(Ordering::SeqCst);
}

include!("inner_encoding.steps");
include!("left_checks.steps");
include!("right_checks.steps");

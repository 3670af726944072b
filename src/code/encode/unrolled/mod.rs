//! The programs of the default inner code as machine code, for AVX-512.
//!
//! A schedule loads each source's offset and then the source, and loads are what limits it. With
//! the offsets in the instructions, a program runs twice as fast. Narrower vectors would gain less,
//! and their code would be twice as long.
//!
//! The `.steps` files are generated. A test compares them with the programs, and rewrites them if
//! `UPDATE_EXPECT=1` is set.

use std::hint::black_box;
use std::sync::atomic::{Ordering, compiler_fence};

use super::upcoming::{Pieces, STEPS_PER_PIECE};
use crate::code::Plane;
use crate::code::cpu::simd::{self, InstructionSet, Kernel, Lane, Vector};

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

    /// Runs the program as a schedule would, or returns false if AVX-512 is not to be had.
    pub fn try_run(self, widest: InstructionSet, registers: &mut [Lane], pieces: &mut Pieces) -> bool {
        let Some(banks) = registers.as_chunks_mut().0.first_chunk_mut() else { return false };
        // Hidden from the compiler, which would otherwise address all banks from the first.
        let operands = Operands { banks: banks.each_mut().map(black_box), pieces };
        match self {
            Self::InnerEncoding => simd::try_avx512(widest, InnerEncoding(operands)),
            Self::LeftChecks => simd::try_avx512(widest, LeftChecks(operands)),
            Self::RightChecks => simd::try_avx512(widest, RightChecks(operands)),
        }
    }
}

struct Operands<'a, 'p> {
    banks: [&'a mut [Lane; BANK]; 4],
    pieces: &'a mut Pieces<'p>,
}

/// Takes a name, and steps of the form `target = source source ...;`.
macro_rules! kernel {
    ($name:ident: $($target:literal = $first:literal $($source:literal)*;)*) => {
        struct $name<'a, 'p>(Operands<'a, 'p>);

        impl Kernel for $name<'_, '_> {
            #[inline(always)]
            fn run<V: Vector>(self) {
                let (banks, mut pieces, mut long_steps) = (self.0.banks, *self.0.pieces, 0);
                $(
                    if const { [$first $(, $source)*].len() > 2 } {
                        begin_long_step(&mut long_steps, &mut pieces);
                    }
                    V::load(&banks[$first / BANK][$first % BANK])
                        $(.plus(&banks[$source / BANK][$source % BANK]))*
                        .store(&mut banks[$target / BANK][$target % BANK]);
                )*
                *self.0.pieces = pieces;
            }
        }
    };
}

#[inline(always)]
fn begin_long_step(count: &mut usize, pieces: &mut Pieces) {
    if count.is_multiple_of(STEPS_PER_PIECE) {
        pieces.fetch_next();
    }
    *count += 1;
    // Without this, the compiler keeps sources for later steps, by copying them to the stack.
    compiler_fence(Ordering::SeqCst);
}

include!("inner_encoding.steps");
include!("left_checks.steps");
include!("right_checks.steps");

//! The encoder for the complete graph, whose rows and columns are all inner codewords.

use super::program::Program;
use super::schedule::{Machine, Schedule};
use super::stripe::Stripe;
use super::unrolled::Unrolled;
use super::upcoming::Upcoming;
use crate::code::cpu::simd::{self, Kernel, LANE_BYTES, Vector};
use crate::code::inner::LineCode;
use crate::code::{InnerCode, Plane};

/// Wide symbols are prefetched a *tile* of this many stripes at a time: runs that memory delivers
/// quickly, of which two sets fit in the second-level cache.
const TILE_STRIPES: usize = 16;

const TILE_BYTES: usize = TILE_STRIPES * LANE_BYTES;

/// The parity slots hold the parity of each message row, and after that the whole parity rows.
#[derive(Debug)]
pub(in crate::code) struct ProductEncoder {
    degree: usize,
    redundancy: usize,
    inner: Schedule,
}

impl ProductEncoder {
    pub fn new(plane: Plane, code: &LineCode) -> Self {
        let inner = Schedule::new(&inner_encoding(code), Unrolled::InnerEncoding.of(plane));
        Self { degree: code.length(), redundancy: code.redundancy(), inner }
    }

    pub fn encode(&self, machine: &mut Machine, message: &[u8], room: &mut [u8], symbol_size: usize) {
        let side = self.degree - self.redundancy;
        // In bytes: a row is its parity, the head, and its message, the tail.
        let [row, head, tail] = [self.degree, self.redundancy, side].map(|symbols| symbols * symbol_size);
        let (heads, parity_rows) = room[..side * head + self.redundancy * row].split_at_mut(side * head);
        // Side by side, the message's columns are one inner codeword whose symbols are whole tails.
        Sweep::new(self, tail, row).encode(machine, message, &mut parity_rows[head..], [0; 2]);
        let rows = Sweep::new(self, symbol_size, symbol_size);
        for (input, output) in message.chunks_exact(tail).zip(heads.chunks_exact_mut(head)) {
            rows.encode(machine, input, output, [tail, head]);
        }
        for (output, input) in parity_rows.chunks_exact_mut(row).map(|row| row.split_at_mut(head)) {
            rows.encode(machine, input, output, [row; 2]);
        }
    }
}

pub(super) fn inner_encoding(code: &LineCode) -> Program {
    let mut program = Program::default();
    program.push_inner_encoding(code, 0, code.redundancy()..code.length());
    program
}

/// Encodes inner codewords of one shape.
struct Sweep<'a> {
    encoder: &'a ProductEncoder,
    symbol_size: usize,
    output_pitch: usize,
    /// What one tile reads, and what it writes.
    inputs: Upcoming,
    outputs: Upcoming,
}

impl<'a> Sweep<'a> {
    /// The input's symbols are adjacent, and the output's start `output_pitch` bytes apart.
    fn new(encoder: &'a ProductEncoder, symbol_size: usize, output_pitch: usize) -> Self {
        let width = symbol_size.min(TILE_BYTES);
        let tile = |symbols: usize, pitch: usize| match pitch == width {
            true => Upcoming::of([0], symbols * width),
            false => Upcoming::of((0..symbols).map(|symbol| symbol * pitch), width),
        };
        let inputs = tile(encoder.degree - encoder.redundancy, symbol_size);
        Self { encoder, symbol_size, output_pitch, inputs, outputs: tile(encoder.redundancy, output_pitch) }
    }

    /// The input and the output of the next codeword lie `next` bytes further on.
    fn encode(&self, machine: &mut Machine, input: &[u8], output: &mut [u8], next: [usize; 2]) {
        simd::run_with(machine.widest, Encode { sweep: self, machine, input, output, next });
    }
}

struct Encode<'a, 'm> {
    sweep: &'a Sweep<'a>,
    machine: &'a mut Machine<'m>,
    input: &'a [u8],
    output: &'a mut [u8],
    next: [usize; 2],
}

impl Kernel for Encode<'_, '_> {
    #[inline(always)]
    fn run<V: Vector>(self) {
        let Self { sweep, machine, input, output, next } = self;
        let ProductEncoder { degree, redundancy, ref inner } = *sweep.encoder;
        let turns = sweep.symbol_size.div_ceil(LANE_BYTES).min(TILE_STRIPES);
        for (number, stripe) in Stripe::all(sweep.symbol_size).enumerate() {
            let (next_tile, turn) = ((number / TILE_STRIPES + 1) * TILE_BYTES, number % TILE_STRIPES);
            let next = if next_tile < sweep.symbol_size { [next_tile; 2] } else { next };
            let inputs = &mut sweep.inputs.at(input, next[0]).share(turn, turns);
            let outputs = &mut sweep.outputs.at(output, next[1]).share(turn, turns);
            stripe.read::<V>(input, &mut machine.registers()[redundancy..degree], outputs);
            machine.run(inner, inputs);
            let parity = &machine.registers()[..redundancy];
            stripe.with_pitch(sweep.output_pitch).write::<V>(parity, output, inputs);
        }
    }
}

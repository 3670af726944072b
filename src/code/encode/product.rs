//! The encoder for the complete graph: rows first, then columns.

use super::Stripe;
use super::schedule::{Registers, Schedule};
use crate::code::InnerCode;
use crate::code::inner::LineCode;
use crate::code::memory::Lanes;
use crate::code::simd::{self, InstructionSet, Kernel, LANE_BYTES, Vector};

/// The parity slots hold the parity of each message row, and after that the whole parity rows.
#[derive(Debug)]
pub(in crate::code) struct ProductEncoder {
    degree: usize,
    redundancy: usize,
    inner: Schedule,
}

impl ProductEncoder {
    pub fn new(code: &LineCode) -> Self {
        let mut inner = Schedule::default();
        inner.push_inner_encoding(code, 0..0);
        Self { degree: code.length(), redundancy: code.redundancy(), inner }
    }

    pub fn encode(
        &self,
        widest: InstructionSet,
        message: &[u8],
        parity: &mut [u8],
        symbol_size: usize,
        scratch: &mut Lanes,
    ) {
        let (registers, _) = Registers::split_off(scratch, 0);
        simd::run_with(widest, Encode { encoder: self, message, parity, symbol_size, registers });
    }
}

struct Encode<'a> {
    encoder: &'a ProductEncoder,
    message: &'a [u8],
    parity: &'a mut [u8],
    symbol_size: usize,
    registers: Registers<'a>,
}

/// Where the inputs or the outputs of one inner encoding lie in a slice: `pitch` bytes apart from `start`.
#[derive(Debug, Clone, Copy)]
struct Comb {
    start: usize,
    pitch: usize,
}

impl Kernel for Encode<'_> {
    #[inline(always)]
    fn run<V: Vector>(mut self) {
        let (encoder, registers, size) = (self.encoder, &mut self.registers, self.symbol_size);
        let ProductEncoder { degree, redundancy, .. } = *encoder;
        let side = degree - redundancy;
        let (row_parity, parity_rows) = self.parity.split_at_mut(side * redundancy * size);
        for row in 0..side {
            let [from, to] =
                [side, redundancy].map(|symbols| Comb { start: row * symbols * size, pitch: size });
            encoder.encode_wide::<V>(
                (self.message, from),
                (row_parity, to),
                [side * size, redundancy * size],
                registers,
            );
        }
        // Side by side, the columns are one inner codeword whose symbols are whole rows.
        for (rows, symbols, start) in [(&*row_parity, redundancy, 0), (self.message, side, redundancy * size)]
        {
            let (from, to) = (Comb { start: 0, pitch: symbols * size }, Comb { start, pitch: degree * size });
            encoder.encode_wide::<V>((rows, from), (parity_rows, to), [3 * LANE_BYTES; 2], registers);
        }
    }
}

impl ProductEncoder {
    /// Encodes one inner codeword, whose symbols are as wide as the input's pitch. Meanwhile it
    /// prefetches the input and output that lie `ahead` bytes further on.
    #[inline(always)]
    fn encode_wide<V: Vector>(
        &self,
        (input, from): (&[u8], Comb),
        (output, to): (&mut [u8], Comb),
        ahead: [usize; 2],
        registers: &mut Registers,
    ) {
        let (input, output) = (&input[from.start..], &mut output[to.start..]);
        for stripe in Stripe::all(from.pitch) {
            stripe.read::<V>(input, 0, &mut registers.lanes()[self.redundancy..self.degree]);
            let (mut next_input, mut next_output) = (stripe.offset + ahead[0], stripe.offset + ahead[1]);
            self.inner.run::<V>(
                registers,
                #[inline(always)]
                || {
                    simd::prefetch(input, next_input);
                    simd::prefetch(input, next_input + from.pitch);
                    simd::prefetch(output, next_output);
                    (next_input, next_output) = (next_input + 2 * from.pitch, next_output + to.pitch);
                },
            );
            Stripe { symbol_size: to.pitch, ..stripe }.write::<V>(
                output,
                0,
                &registers.lanes()[..self.redundancy],
            );
        }
    }
}

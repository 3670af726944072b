//! The encoder for the complete graph: rows first, then columns.

use super::Stripe;
use super::schedule::Schedule;
use crate::code::InnerCode;
use crate::code::inner::LineCode;
use crate::code::simd::{self, InstructionSet, Kernel, Lane, Lanes, Vector};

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
        let lanes = scratch.reuse(self.degree);
        simd::run_with(widest, Encode { encoder: self, message, parity, symbol_size, lanes });
    }
}

struct Encode<'a> {
    encoder: &'a ProductEncoder,
    message: &'a [u8],
    parity: &'a mut [u8],
    symbol_size: usize,
    lanes: &'a mut [Lane],
}

impl Kernel for Encode<'_> {
    #[inline(always)]
    fn run<V: Vector>(self) {
        let ProductEncoder { degree, redundancy, .. } = *self.encoder;
        let size = self.symbol_size;
        let side = degree - redundancy;
        let (row_parity, parity_rows) = self.parity.split_at_mut(side * redundancy * size);
        let rows = self.message.chunks_exact(side * size).zip(row_parity.chunks_exact_mut(redundancy * size));
        for (row, parity) in rows {
            self.encoder.encode_wide::<V>(row, size, parity, size, 0, self.lanes);
        }
        // Side by side, the columns are one inner codeword whose symbols are whole rows.
        self.encoder.encode_wide::<V>(
            row_parity,
            redundancy * size,
            parity_rows,
            degree * size,
            0,
            self.lanes,
        );
        self.encoder.encode_wide::<V>(
            self.message,
            side * size,
            parity_rows,
            degree * size,
            redundancy * size,
            self.lanes,
        );
    }
}

impl ProductEncoder {
    /// Encodes one inner codeword of `width`-byte symbols. The parity symbols go `pitch` bytes
    /// apart in `parity`, each `shift` bytes into its place.
    #[inline(always)]
    fn encode_wide<V: Vector>(
        &self,
        information: &[u8],
        width: usize,
        parity: &mut [u8],
        pitch: usize,
        shift: usize,
        lanes: &mut [Lane],
    ) {
        for stripe in Stripe::all(width) {
            stripe.read::<V>(information, 0, &mut lanes[self.redundancy..]);
            self.inner.run::<V>(lanes);
            let placed = Stripe { symbol_size: pitch, offset: stripe.offset + shift, ..stripe };
            placed.write::<V>(parity, 0, &lanes[..self.redundancy]);
        }
    }
}

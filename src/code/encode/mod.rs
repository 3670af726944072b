//! Systematic encoders for the stored codes.
//!
//! A symbol is many binary codewords side by side, so both encoders work on 64 bytes of every
//! symbol at a time, and do nothing but XOR.

mod lift;
mod product;
mod schedule;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub(super) use lift::LiftEncoder;
pub(super) use product::ProductEncoder;

use super::memory::Lanes;
use super::simd::{self, InstructionSet, LANE_BYTES, Lane, Vector};
use super::{CodeError, StoredCode};

/// Computes parity for messages that lie in the caller's own memory, as a Reed-Solomon library
/// does. It keeps its working memory between calls.
#[derive(Debug)]
pub struct Encoder {
    code: Arc<StoredCode>,
    scratch: Lanes,
}

impl Encoder {
    /// An encoder for one code.
    pub fn new(code: Arc<StoredCode>) -> Self {
        Self { code, scratch: Lanes::default() }
    }

    /// From K symbols of any one size, computes the other N - K, in the order of
    /// [`StoredCode::position_of_symbol`].
    pub fn encode(&mut self, message: &[u8], parity: &mut [u8]) -> Result<(), CodeError> {
        let (dimension, redundancy) = (self.code.dimension(), self.code.length() - self.code.dimension());
        let symbol_size = message.len() / dimension;
        if symbol_size == 0
            || [message.len(), parity.len()] != [dimension * symbol_size, redundancy * symbol_size]
        {
            return Err(CodeError::Impossible(format!(
                "{} bytes of message and {} of parity are not {dimension} and {redundancy} symbols of one size",
                message.len(),
                parity.len(),
            )));
        }
        self.code.fill_parity(InstructionSet::best(), message, parity, &mut self.scratch);
        Ok(())
    }
}

/// The same 64 bytes, or fewer at the end, of every symbol in a slice of symbols.
#[derive(Debug, Clone, Copy)]
struct Stripe {
    symbol_size: usize,
    offset: usize,
    width: usize,
}

impl Stripe {
    /// Stripes that cover a symbol. The last overlaps the one before rather than being narrow,
    /// since encoding a byte twice gives the same result and whole lanes move faster.
    fn all(symbol_size: usize) -> impl Iterator<Item = Self> {
        let width = symbol_size.min(LANE_BYTES);
        let offsets = (0..symbol_size).step_by(LANE_BYTES);
        offsets.map(move |offset| Self { symbol_size, offset: offset.min(symbol_size - width), width })
    }

    /// Copies the stripe of consecutive symbols, from symbol `first` on, into `lanes`.
    #[inline(always)]
    fn read<V: Vector>(self, symbols: &[u8], first: usize, lanes: &mut [Lane]) {
        let symbols = symbols[first * self.symbol_size..].chunks_exact(self.symbol_size);
        for (lane, symbol) in lanes.iter_mut().zip(symbols) {
            let part = &symbol[self.offset..][..self.width];
            match part.first_chunk() {
                Some(whole) => V::load(whole).store(lane),
                None => lane[..self.width].copy_from_slice(part),
            }
        }
    }

    #[inline(always)]
    fn prefetch(self, symbols: &[u8], first: usize, count: usize) {
        (first..first + count)
            .for_each(|symbol| simd::prefetch(symbols, symbol * self.symbol_size + self.offset));
    }

    /// The inverse of [`Self::read`].
    #[inline(always)]
    fn write<'a, V: Vector>(
        self,
        symbols: &mut [u8],
        first: usize,
        lanes: impl IntoIterator<Item = &'a Lane>,
    ) {
        let symbols = symbols[first * self.symbol_size..].chunks_mut(self.symbol_size);
        for (lane, symbol) in lanes.into_iter().zip(symbols) {
            let part = &mut symbol[self.offset..][..self.width];
            match part.first_chunk_mut() {
                Some(whole) => V::load(lane).store(whole),
                None => part.copy_from_slice(&lane[..self.width]),
            }
        }
    }
}

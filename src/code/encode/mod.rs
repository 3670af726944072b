//! Systematic encoders for the stored codes.
//!
//! A symbol is many binary codewords side by side, so both encoders work on 64 bytes of every
//! symbol at a time, and do nothing but XOR.

mod lift;
mod product;
mod schedule;
#[cfg(test)]
mod tests;

pub(super) use lift::LiftEncoder;
pub(super) use product::ProductEncoder;

use super::simd::{LANE_BYTES, Lane, Vector};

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

    /// The inverse of [`Self::read`].
    #[inline(always)]
    fn write<V: Vector>(self, symbols: &mut [u8], first: usize, lanes: &[Lane]) {
        let symbols = symbols[first * self.symbol_size..].chunks_exact_mut(self.symbol_size);
        for (lane, symbol) in lanes.iter().zip(symbols) {
            let part = &mut symbol[self.offset..][..self.width];
            match part.first_chunk_mut() {
                Some(whole) => V::load(lane).store(whole),
                None => part.copy_from_slice(&lane[..self.width]),
            }
        }
    }
}

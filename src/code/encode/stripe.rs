//! Copying 64 bytes of many symbols to and from lanes.

use super::upcoming::{LANES_PER_PIECE, Pieces};
use crate::code::cpu::simd::{LANE_BYTES, Lane, Vector};

/// The same 64 bytes, or all if there are fewer, of symbols that start `pitch` bytes apart.
#[derive(Debug, Clone, Copy)]
pub(super) struct Stripe {
    pub pitch: usize,
    pub offset: usize,
    width: usize,
}

impl Stripe {
    /// All of symbols that are lanes.
    pub const OF_LANES: Self = Self { pitch: LANE_BYTES, offset: 0, width: LANE_BYTES };

    /// Stripes that cover adjacent symbols of this size. The last overlaps the one before rather
    /// than being narrow, since encoding a byte twice gives the same result and whole lanes move faster.
    pub fn all(symbol_size: usize) -> impl Iterator<Item = Self> {
        let width = symbol_size.min(LANE_BYTES);
        let offsets = (0..symbol_size).step_by(LANE_BYTES).map(move |offset| offset.min(symbol_size - width));
        offsets.map(move |offset| Self { pitch: symbol_size, offset, width })
    }

    pub fn with_pitch(self, pitch: usize) -> Self {
        Self { pitch, ..self }
    }

    pub fn is_narrow(self) -> bool {
        self.width < LANE_BYTES
    }

    /// Copies the stripe of the first symbols into `lanes`.
    #[inline(always)]
    pub fn read<V: Vector>(self, symbols: &[u8], lanes: &mut [Lane], pieces: &mut Pieces) {
        let mut start = self.offset;
        for lanes in lanes.chunks_mut(LANES_PER_PIECE) {
            pieces.fetch_next();
            for lane in lanes {
                let part = &symbols[start..start + self.width];
                match part.first_chunk() {
                    Some(whole) => V::load(whole).store(lane),
                    None => lane[..self.width].copy_from_slice(part),
                }
                start += self.pitch;
            }
        }
    }

    /// The inverse of [`Self::read`].
    #[inline(always)]
    pub fn write<V: Vector>(self, lanes: &[Lane], symbols: &mut [u8], pieces: &mut Pieces) {
        let mut start = self.offset;
        for lanes in lanes.chunks(LANES_PER_PIECE) {
            pieces.fetch_next();
            for lane in lanes {
                let part = &mut symbols[start..start + self.width];
                match part.first_chunk_mut() {
                    Some(whole) => V::load(lane).store(whole),
                    None => part.copy_from_slice(&lane[..self.width]),
                }
                start += self.pitch;
            }
        }
    }
}

//! The butterfly network between a column and its coefficients.
//!
//! It replaces each lane by the sum of those whose index contains its bits, and is its own inverse.
//! The bits can be done in any order, so each pass over the lanes does up to four, in registers.

use crate::code::cpu::simd::{Kernel, LANE_BYTES, Lane, Part, Vector};
use crate::code::encode::stripe::Stripe;
use crate::code::encode::upcoming::{LANES_PER_PIECE, Pieces};

/// The lanes that differ only in the lowest four bits. No graph has fewer vertices.
const GROUP: usize = 16;

/// The lanes that differ only in the lowest eight bits, which stay in the first-level cache.
pub(super) const CHUNK: usize = GROUP * GROUP;

/// The lanes from one chunk of a column to the next. Without a gap, those that [`HighBits`] adds
/// would share a cache set.
pub(super) const CHUNK_PITCH: usize = CHUNK + 4;

/// Copies the stripe of up to a chunk of symbols to lanes, and does the bits within it. Lane i gets
/// symbol i XOR `shift`.
pub(super) struct Enter<'a, 'p> {
    pub stripe: Stripe,
    pub shift: usize,
    pub symbols: &'a [u8],
    pub lanes: &'a mut [Lane],
    pub pieces: &'a mut Pieces<'p>,
}

impl Kernel for Enter<'_, '_> {
    #[inline(always)]
    fn run<V: Vector>(self) {
        let (mut pieces, mut widened) = (*self.pieces, Vec::new());
        let (stripe, symbols) = if self.stripe.is_narrow() {
            widened.resize(self.lanes.len(), [0; LANE_BYTES]);
            self.stripe.read::<V>(self.symbols, &mut widened, &mut pieces);
            (Stripe::OF_LANES, widened.as_flattened())
        } else {
            (self.stripe, self.symbols)
        };
        let groups = Groups::new(stripe, self.shift);
        for (number, lanes) in self.lanes.as_chunks_mut::<GROUP>().0.iter_mut().enumerate() {
            // For the symbols, and for the lanes.
            pieces.fetch_next();
            pieces.fetch_next();
            let group = &symbols[groups.start(number)..][..groups.size];
            for part in 0..V::Part::PER_LANE {
                let mut values = [V::Part::zero(); GROUP];
                for (value, &start) in values.iter_mut().zip(&groups.starts) {
                    *value = Part::load(&group[start..start + LANE_BYTES].as_chunks().0[0], part);
                }
                for (value, lane) in butterflies(values).into_iter().zip(&mut *lanes) {
                    value.store(lane, part);
                }
            }
        }
        pass::<V, GROUP, GROUP>(self.lanes, &mut pieces);
        *self.pieces = pieces;
    }
}

/// The inverse of [`Enter`]. It spoils the lanes.
pub(super) struct Leave<'a, 'p> {
    pub stripe: Stripe,
    pub shift: usize,
    pub lanes: &'a mut [Lane],
    pub symbols: &'a mut [u8],
    pub pieces: &'a mut Pieces<'p>,
}

impl Kernel for Leave<'_, '_> {
    #[inline(always)]
    fn run<V: Vector>(self) {
        let (mut pieces, mut widened) = (*self.pieces, Vec::new());
        pass::<V, GROUP, GROUP>(self.lanes, &mut pieces);
        let (stripe, symbols) = if self.stripe.is_narrow() {
            widened.resize(self.lanes.len(), [0; LANE_BYTES]);
            (Stripe::OF_LANES, widened.as_flattened_mut())
        } else {
            (self.stripe, &mut *self.symbols)
        };
        let groups = Groups::new(stripe, self.shift);
        for (number, lanes) in self.lanes.as_chunks::<GROUP>().0.iter().enumerate() {
            pieces.fetch_next();
            let group = &mut symbols[groups.start(number)..][..groups.size];
            for part in 0..V::Part::PER_LANE {
                let mut values = [V::Part::zero(); GROUP];
                for (value, lane) in values.iter_mut().zip(lanes) {
                    *value = Part::load(lane, part);
                }
                for (value, &start) in butterflies(values).into_iter().zip(&groups.starts) {
                    value.store(&mut group[start..start + LANE_BYTES].as_chunks_mut().0[0], part);
                }
            }
        }
        self.stripe.write::<V>(&widened, self.symbols, &mut pieces);
        *self.pieces = pieces;
    }
}

/// Where the symbols of each group of lanes lie. All groups look alike, so that the compiler can
/// check their bounds once.
struct Groups {
    stripe: Stripe,
    shift: usize,
    size: usize,
    starts: [usize; GROUP],
}

impl Groups {
    #[inline(always)]
    fn new(stripe: Stripe, shift: usize) -> Self {
        let starts = std::array::from_fn(|lane| (lane ^ (shift % GROUP)) * stripe.pitch);
        Self { stripe, shift, size: (GROUP - 1) * stripe.pitch + LANE_BYTES, starts }
    }

    #[inline(always)]
    fn start(&self, number: usize) -> usize {
        (number ^ (self.shift / GROUP)) * GROUP * self.stripe.pitch + self.stripe.offset
    }
}

/// Does the bits that tell the chunks of a column apart. No graph has more than sixteen.
pub(super) struct HighBits<'a, 'p> {
    pub lanes: &'a mut [Lane],
    pub pieces: &'a mut Pieces<'p>,
}

impl Kernel for HighBits<'_, '_> {
    #[inline(always)]
    fn run<V: Vector>(self) {
        pass::<V, CHUNK, CHUNK_PITCH>(self.lanes, self.pieces);
    }
}

/// Does the bits that tell up to sixteen runs apart, which have `RUN` lanes and start `PITCH` apart.
#[inline(always)]
fn pass<V: Vector, const RUN: usize, const PITCH: usize>(lanes: &mut [Lane], pieces: &mut Pieces) {
    let runs = lanes.as_chunks_mut::<PITCH>().0;
    match runs.len() {
        2 => pass_of::<V, RUN, PITCH, 2>(runs, pieces),
        4 => pass_of::<V, RUN, PITCH, 4>(runs, pieces),
        8 => pass_of::<V, RUN, PITCH, 8>(runs, pieces),
        _ => pass_of::<V, RUN, PITCH, 16>(runs, pieces),
    }
}

#[inline(always)]
fn pass_of<V: Vector, const RUN: usize, const PITCH: usize, const RADIX: usize>(
    runs: &mut [[Lane; PITCH]],
    pieces: &mut Pieces,
) {
    let Some(runs) = runs.first_chunk_mut::<RADIX>() else { return };
    for place in 0..RUN {
        if (place * RADIX).is_multiple_of(LANES_PER_PIECE) {
            pieces.fetch_next();
        }
        for part in 0..V::Part::PER_LANE {
            let mut values = [V::Part::zero(); RADIX];
            for (value, run) in values.iter_mut().zip(&*runs) {
                *value = Part::load(&run[place], part);
            }
            // The last lane never changes.
            for (value, run) in butterflies(values).into_iter().zip(&mut runs[..RADIX - 1]) {
                value.store(&mut run[place], part);
            }
        }
    }
}

#[inline(always)]
fn butterflies<P: Part, const RADIX: usize>(mut values: [P; RADIX]) -> [P; RADIX] {
    for level in 0..RADIX.ilog2() {
        for index in 0..RADIX {
            if index >> level & 1 == 0 {
                values[index] = values[index].xor(values[index | 1 << level]);
            }
        }
    }
    values
}

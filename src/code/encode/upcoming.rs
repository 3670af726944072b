//! Prefetching. The encoders wait for memory about as long as they compute, so each stretch of
//! work asks, a little at a time, for what the next stretch will touch.

use crate::code::cpu::simd::{self, LANE_BYTES};

/// Memory is asked for in pieces of this many cache lines.
const PIECE_LINES: usize = 8;

const PIECE_BYTES: usize = PIECE_LINES * LANE_BYTES;

/// Loops over lanes ask for one piece every so many.
pub(super) const LANES_PER_PIECE: usize = 16;

/// A queue of pieces, as their distances in bytes from some place.
#[derive(Debug, Default)]
pub(super) struct Upcoming(Vec<usize>);

/// The pieces that have not been asked for yet. They are never read, so they may lie anywhere.
#[derive(Debug, Clone, Copy)]
pub(super) struct Pieces<'a> {
    base: *const u8,
    distances: &'a [usize],
}

impl Upcoming {
    /// A queue of `size` bytes from each of the `starts`.
    pub fn of(starts: impl IntoIterator<Item = usize>, size: usize) -> Self {
        let mut upcoming = Self::default();
        upcoming.push(starts, size);
        upcoming
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// Queues `size` bytes from each of the `starts`.
    #[inline(always)]
    pub fn push(&mut self, starts: impl IntoIterator<Item = usize>, size: usize) {
        for start in starts {
            self.0
                .extend((0..size.div_ceil(PIECE_BYTES)).map(|piece| start.wrapping_add(piece * PIECE_BYTES)));
        }
    }

    /// Queues all of `other`, for a queue that will be counted from the start of `memory`.
    pub fn push_elsewhere(&mut self, memory: &[u8], other: &[u8]) {
        self.push([other.as_ptr().addr().wrapping_sub(memory.as_ptr().addr())], other.len());
    }

    /// The queue, counted from byte `start` of `memory`.
    pub fn at(&self, memory: &[u8], start: usize) -> Pieces<'_> {
        Pieces { base: memory.as_ptr().wrapping_add(start), distances: &self.0 }
    }
}

impl Pieces<'_> {
    /// One of `shares` even parts.
    #[inline(always)]
    pub fn share(self, number: usize, shares: usize) -> Self {
        let size = self.distances.len().div_ceil(shares);
        let rest = self.distances.get(number * size..).unwrap_or_default();
        Self { distances: &rest[..size.min(rest.len())], ..self }
    }

    /// Splits off the first of `parts` even parts.
    #[inline(always)]
    pub fn split_off(&mut self, parts: usize) -> Self {
        let distances;
        (distances, self.distances) = self.distances.split_at(self.distances.len() / parts);
        Self { distances, ..*self }
    }

    #[inline(always)]
    pub fn fetch_next(&mut self) {
        if let Some(&distance) = self.distances.split_off_first() {
            let piece = self.base.wrapping_add(distance);
            for line in 0..PIECE_LINES {
                simd::prefetch_address(piece.wrapping_add(line * LANE_BYTES));
            }
        }
    }

    #[inline(always)]
    pub fn fetch_rest(mut self) {
        while !self.distances.is_empty() {
            self.fetch_next();
        }
    }
}

/// Asks for pieces a line or two at a time. Only about ten lines can be on their way at once, so a
/// whole piece stalls code that would otherwise never wait.
pub(super) struct Trickle<'a> {
    pieces: Pieces<'a>,
    piece: *const u8,
    /// The lines asked for so far. In straight-line code the compiler knows it.
    lines: usize,
}

impl<'a> Trickle<'a> {
    #[inline(always)]
    pub fn new(pieces: Pieces<'a>) -> Self {
        Self { pieces, piece: pieces.base, lines: 0 }
    }

    /// `lines` must divide the lines of a piece. Once the pieces run out, it repeats the last.
    #[inline(always)]
    pub fn fetch(&mut self, lines: usize) {
        let line = self.lines % PIECE_LINES;
        if line == 0
            && let Some(&distance) = self.pieces.distances.split_off_first()
        {
            self.piece = self.pieces.base.wrapping_add(distance);
        }
        for line in line..line + lines {
            simd::prefetch_address(self.piece.wrapping_add(line * LANE_BYTES));
        }
        self.lines += lines;
    }

    /// Finishes the piece at hand, and returns the others.
    #[inline(always)]
    pub fn rest(mut self) -> Pieces<'a> {
        self.fetch(self.lines.wrapping_neg() % PIECE_LINES);
        self.pieces
    }
}

//! The working table, and the way of the columns into it and out.
//!
//! The table holds coefficients, one lane each. Within a column, the n coefficients of the first
//! stripe are followed by those of the next, so a *row* is one coefficient of one stripe:
//!
//! ```text
//!            after `load`                         after the rows are solved
//!  | known columns | the same, moved |         | unknown columns, half-way | (spent) |
//!    what a left     what a right
//!    vertex sees     vertex sees
//! ```
//!
//! Columns are copied a *chunk* of up to 256 vertices at a time, and the butterflies on the low
//! eight bits are done on the way. Moving along a generator costs nothing: its high bits choose
//! another chunk, and its low bits shuffle the lanes of that chunk.

use super::basis::{CHUNK, CHUNK_PITCH, Enter, HighBits, Leave};
use crate::code::cpu::simd::{self, InstructionSet, LANE_BYTES, Lane};
use crate::code::encode::stripe::Stripe;
use crate::code::encode::upcoming::Upcoming;

/// Lanes between the columns, which spread a row over all cache sets.
const GAP: usize = 5;

/// The size of a table, and where things lie in it.
#[derive(Debug, Clone, Copy)]
pub(super) struct Shape {
    pub vertices: usize,
    pub columns: usize,
    pub symbol_size: usize,
}

impl Shape {
    pub fn rows(self) -> usize {
        self.symbol_size.div_ceil(LANE_BYTES) * self.vertices
    }

    /// The lanes from one column to the next. An odd number keeps them in different cache sets.
    pub fn pitch(self) -> usize {
        (Self::lane(self.rows()) + GAP) | 1
    }

    /// Where a row is in a column.
    pub fn lane(row: usize) -> usize {
        row / CHUNK * CHUNK_PITCH + row % CHUNK
    }

    /// The lanes of the whole table.
    pub fn lanes(self) -> usize {
        self.columns * self.pitch()
    }

    /// The bytes of a column of symbols, outside the table.
    pub fn column_bytes(self) -> usize {
        self.vertices * self.symbol_size
    }

    /// The vertices that are copied at a time.
    fn chunk(self) -> usize {
        self.vertices.min(CHUNK)
    }

    /// The lanes that one stripe takes in a column.
    fn stripe_lanes(self) -> usize {
        Self::lane(self.vertices)
    }

    /// Each stripe, and its first lane in a column.
    fn stripes(self) -> impl Iterator<Item = (Stripe, usize)> {
        Stripe::all(self.symbol_size).zip((0..).map(move |number| Self::lane(number * self.vertices)))
    }

    /// Where the chunk that starts at `vertex` goes when it is moved along `bits`: its first lane
    /// within a stripe, and the bits that shuffle its lanes.
    fn moved_chunk(self, vertex: usize, bits: usize) -> (usize, usize) {
        let within = bits % self.chunk();
        (Self::lane(vertex ^ bits ^ within), within)
    }
}

/// A column whose symbols are known.
#[derive(Debug, Clone, Copy)]
pub(super) struct Known {
    pub first_slot: usize,
    pub generator: usize,
}

/// Fills the table with the coefficients of the `known` columns, as they are and moved.
pub(super) fn load(widest: InstructionSet, shape: Shape, table: &mut [Lane], slots: &[u8], known: &[Known]) {
    let chunk = shape.chunk();
    // A job is the number of a known column, and the first vertex of one of its chunks.
    let mut jobs = (0..known.len())
        .flat_map(|number| (0..shape.vertices).step_by(chunk).map(move |vertex| (number, vertex)))
        .peekable();
    let symbols_of = |(number, vertex): (usize, usize)| {
        &slots[(known[number].first_slot + vertex) * shape.symbol_size..][..chunk * shape.symbol_size]
    };
    // The first lanes of a known column's two copies, and the bits along which each is moved.
    let copies = |number: usize| {
        [(number * shape.pitch(), 0), ((known.len() + number) * shape.pitch(), known[number].generator)]
    };
    let targets_of = |(number, vertex): (usize, usize)| {
        copies(number).into_iter().flat_map(move |(column, bits)| {
            let (first, shift) = shape.moved_chunk(vertex, bits);
            shape.stripes().map(move |(stripe, start)| (stripe, column + start + first, shift))
        })
    };

    let mut upcoming = Upcoming::default();
    while let Some(job @ (number, vertex)) = jobs.next() {
        upcoming.clear();
        if let Some(&next) = jobs.peek() {
            upcoming.push_elsewhere(table.as_flattened(), symbols_of(next));
            upcoming.push(targets_of(next).map(|(_, first, _)| first * LANE_BYTES), chunk * LANE_BYTES);
        }
        let (symbols, pieces) = (symbols_of(job), &mut upcoming.at(table.as_flattened(), 0));
        for (stripe, first, shift) in targets_of(job) {
            let lanes = &mut table[first..][..chunk];
            simd::run_with(widest, Enter { stripe, shift, symbols, lanes, pieces });
        }
        if vertex + chunk == shape.vertices {
            for (column, _) in copies(number) {
                for (_, start) in shape.stripes() {
                    let lanes = &mut table[column + start..][..shape.stripe_lanes()];
                    simd::run_with(widest, HighBits { lanes, pieces });
                }
            }
        }
        pieces.fetch_rest();
    }
}

/// Turns columns of the table back into symbols.
pub(super) struct Unloader {
    widest: InstructionSet,
    shape: Shape,
    /// What follows a stripe in the table: the next stripe, or the first of the next column.
    next_stripe: Upcoming,
}

impl Unloader {
    pub fn new(widest: InstructionSet, shape: Shape) -> Self {
        let size = shape.stripe_lanes() * LANE_BYTES;
        Self { widest, shape, next_stripe: Upcoming::of([size], size) }
    }

    /// `column` starts with coefficients that are moved along `bits`, and is spoiled.
    pub fn unload(&self, column: &mut [Lane], bits: usize, symbols: &mut [u8]) {
        let Self { widest, shape, .. } = *self;
        for (stripe, start) in shape.stripes() {
            let pieces = &mut self.next_stripe.at(column.as_flattened(), start * LANE_BYTES);
            let lanes = &mut column[start..][..shape.stripe_lanes()];
            simd::run_with(widest, HighBits { lanes, pieces });
            for vertex in (0..shape.vertices).step_by(shape.chunk()) {
                let (first, shift) = shape.moved_chunk(vertex, bits);
                let lanes = &mut lanes[first..][..shape.chunk()];
                let symbols = &mut symbols[vertex * shape.symbol_size..];
                simd::run_with(widest, Leave { stripe, shift, lanes, symbols, pieces });
            }
            pieces.fetch_rest();
        }
    }
}

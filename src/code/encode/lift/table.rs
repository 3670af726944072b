//! The working table, and the way of the columns into it and out.
//!
//! It has a row for each stripe and coefficient. Its columns are at first the message's, followed
//! by the same ones moved along their generators. Row by row, the parity columns replace them.
//!
//! The table starts one column into the encoder's room. So each finished column of parity lands on
//! memory that the table has just given up, and that is still in the cache.

use super::basis::{CHUNK, CHUNK_PITCH, Enter, HighBits, Leave};
use crate::code::encode::stripe::Stripe;
use crate::code::encode::upcoming::Upcoming;
use crate::code::simd::{self, InstructionSet, LANE_BYTES, Lane};

/// Lanes between the columns, which spread a row over all cache sets.
const GAP: usize = 5;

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

    /// The lanes from one column to the next.
    pub fn pitch(self) -> usize {
        (Self::lane(self.rows()) + GAP) | 1
    }

    /// Where a row is in a column.
    pub fn lane(row: usize) -> usize {
        row / CHUNK * CHUNK_PITCH + row % CHUNK
    }

    /// The room for a table.
    pub fn bytes(self) -> usize {
        (self.columns + 1) * self.pitch() * LANE_BYTES
    }

    /// The vertices that are copied at a time.
    fn chunk(self) -> usize {
        self.vertices.min(CHUNK)
    }

    /// Each stripe, and its first lane in a column.
    fn stripes(self, column: usize) -> impl Iterator<Item = (Stripe, usize)> {
        let start = move |number: usize| column * self.pitch() + Self::lane(number * self.vertices);
        Stripe::all(self.symbol_size).zip((0..).map(start))
    }

    /// The first lane in a stripe of the chunk that holds `vertex`, and its place there.
    fn locate(self, vertex: usize) -> (usize, usize) {
        (Self::lane(vertex & !(self.chunk() - 1)), vertex & (self.chunk() - 1))
    }
}

pub(super) struct Table<'a> {
    widest: InstructionSet,
    shape: Shape,
    room: &'a mut [u8],
    /// The first byte of the table, which starts a cache line.
    start: usize,
}

impl<'a> Table<'a> {
    pub fn new(widest: InstructionSet, shape: Shape, room: &'a mut [u8]) -> Self {
        let start = room.as_ptr().addr().wrapping_neg() % LANE_BYTES + shape.rows() * LANE_BYTES;
        Self { widest, shape, room, start }
    }

    pub fn lanes(&mut self) -> &mut [Lane] {
        &mut self.room[self.start..].as_chunks_mut().0[..self.shape.columns * self.shape.pitch()]
    }

    /// Fills in the coefficients of each message column, and of the same moved along its generator.
    pub fn load(&mut self, message: &[u8], generators: &[usize]) {
        let Self { widest, shape, .. } = *self;
        let (table, vertices, chunk) = (self.lanes(), shape.vertices, shape.chunk());
        let columns = |label: usize| [(label, 0), (generators.len() + label, generators[label])];
        // Where the chunk of the message from `slot` on goes: stripes, first lanes and shifts.
        let targets = |slot: usize| {
            columns(slot / vertices % generators.len()).into_iter().flat_map(move |(column, generator)| {
                let (first, shift) = shape.locate((slot % vertices) ^ generator);
                shape.stripes(column).map(move |(stripe, start)| (stripe, start + first, shift))
            })
        };
        let mut upcoming = Upcoming::default();
        for (symbols, slot) in message.chunks_exact(chunk * shape.symbol_size).zip((0..).step_by(chunk)) {
            upcoming.clear();
            let next_symbols = symbols.as_ptr_range().end.addr().wrapping_sub(table.as_ptr().addr());
            upcoming.push([next_symbols], symbols.len());
            upcoming.push(targets(slot + chunk).map(|(_, start, _)| start * LANE_BYTES), chunk * LANE_BYTES);
            let pieces = &mut upcoming.at(table.as_flattened(), 0);
            for (stripe, start, shift) in targets(slot) {
                let lanes = &mut table[start..][..chunk];
                simd::run_with(widest, Enter { stripe, shift, symbols, lanes, pieces });
            }
            if (slot + chunk).is_multiple_of(vertices) {
                let finished = columns(slot / vertices).map(|(column, _)| shape.stripes(column));
                for (_, start) in finished.into_iter().flatten() {
                    let lanes = &mut table[start..][..Shape::lane(vertices)];
                    simd::run_with(widest, HighBits { lanes, pieces });
                }
            }
            pieces.fetch_rest();
        }
    }

    /// Turns the parity columns, each moved along its generator, into symbols at the start of the room.
    pub fn unload(self, generators: &[usize]) {
        let Self { widest, shape, room, start } = self;
        let (vertices, chunk) = (shape.vertices, shape.chunk());
        let length = Shape::lane(vertices);
        let next_stripe = Upcoming::of([length * LANE_BYTES], length * LANE_BYTES);
        for (label, &generator) in generators.iter().enumerate() {
            let (parity, column) = room.split_at_mut(start + label * shape.pitch() * LANE_BYTES);
            for (stripe, start) in shape.stripes(0) {
                let pieces = &mut next_stripe.at(column, start * LANE_BYTES);
                let lanes = &mut column.as_chunks_mut().0[start..][..length];
                simd::run_with(widest, HighBits { lanes, pieces });
                for vertex in (0..vertices).step_by(chunk) {
                    let (first, shift) = shape.locate(vertex ^ generator);
                    let symbols = &mut parity[(label * vertices + vertex) * shape.symbol_size..];
                    let lanes = &mut lanes[first..][..chunk];
                    simd::run_with(widest, Leave { stripe, shift, lanes, symbols, pieces });
                }
                pieces.fetch_rest();
            }
        }
    }
}

//! Rebuilding the unreadable symbols among consecutive slots of an array code.
//!
//! Consecutive slots are whole left vertices, and a vertex can mostly mend itself: a line with one
//! unknown symbol gives that symbol, which may leave another line with only one. Where that stops,
//! a local read supplies the next.

use std::ops::Range;

use super::layout::CodewordSpan;
use super::reader::CodewordReader;
use crate::code::{Decoder, LocalRead};

/// Reading a whole vertex pays only if it has more holes than this.
const FEW_HOLES: usize = 4;
/// Once local reads have asked for one part in this many of the codeword, it is cheaper to decode it.
const LOCAL_SHARE: usize = 4;

/// The symbols of one left vertex, by label.
struct Vertex {
    symbols: Vec<u8>,
    is_known: Vec<bool>,
    size: usize,
}

/// Fills the `holes` in the `symbols` of some message `slots`, or says that the codeword must be decoded.
pub fn peel(
    reader: &mut CodewordReader,
    span: &CodewordSpan,
    slots: Range<usize>,
    symbols: &mut [u8],
    holes: &[usize],
) -> bool {
    let (code, size, degree) = (&span.code, span.symbol_size, span.code.tanner().graph().degree());
    let place = |slot: usize| (slot - slots.start) * size..(slot + 1 - slots.start) * size;
    let first_position = |slot: usize| code.position_of_symbol(slot) / degree * degree;
    let mut budget = code.length() / LOCAL_SHARE;
    for holes in holes.chunk_by(|&first, &second| first_position(first) == first_position(second)) {
        let first = first_position(holes[0]);
        let mut vertex = Vertex { symbols: vec![0; degree * size], is_known: vec![false; degree], size };
        let (at_hand, unread): (Vec<usize>, Vec<usize>) =
            (0..degree).partition(|label| slots.contains(&code.slot(first + label)));
        for label in
            at_hand.into_iter().filter(|label| holes.binary_search(&code.slot(first + label)).is_err())
        {
            vertex.set(label, &symbols[place(code.slot(first + label))]);
        }
        if holes.len() > FEW_HOLES {
            let wanted: Vec<usize> = unread.iter().map(|label| code.slot(first + label)).collect();
            reader.read_scattered(&wanted, true, |index, symbol| {
                symbol.into_iter().for_each(|symbol| vertex.set(unread[index], symbol))
            });
        }
        for &hole in holes {
            let position = code.position_of_symbol(hole);
            let label = position - first;
            while !vertex.is_known[label] && vertex.solve_lines(code.lines().lines()) {}
            if !vertex.is_known[label] {
                let read = LocalRead { max_queries: budget, ..LocalRead::seeded(Decoder::Checksum, 0) };
                let Ok(reading) = read.run(code.tanner(), reader, position) else { return false };
                let Ok(symbol) = reading.value else { return false };
                budget -= reading.positions.len();
                vertex.set(label, &symbol);
            }
            symbols[place(hole)].copy_from_slice(vertex.get(label));
        }
    }
    true
}

impl Vertex {
    fn get(&self, label: usize) -> &[u8] {
        &self.symbols[label * self.size..][..self.size]
    }

    fn set(&mut self, label: usize, symbol: &[u8]) {
        self.symbols[label * self.size..][..self.size].copy_from_slice(symbol);
        self.is_known[label] = true;
    }

    /// Solves each line that has one unknown symbol, and says whether there was any.
    fn solve_lines(&mut self, lines: &[Vec<usize>]) -> bool {
        let (mut sum, mut has_solved) = (vec![0; self.size], false);
        for line in lines {
            let mut unknown = line.iter().filter(|&&label| !self.is_known[label]);
            let (Some(&label), None) = (unknown.next(), unknown.next()) else { continue };
            sum.fill(0);
            // The unknown symbol is still zero.
            for &member in line {
                sum.iter_mut().zip(self.get(member)).for_each(|(sum, byte)| *sum ^= byte);
            }
            self.set(label, &sum);
            has_solved = true;
        }
        has_solved
    }
}

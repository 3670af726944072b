//! Rebuilding the unreadable symbols among consecutive slots, each from one line.
//!
//! Consecutive slots are one label at consecutive vertices. So a label on a lost device takes the
//! same line at each, and the line's other labels are read in long runs.

use std::ops::Range;

use super::{CodewordReader, CodewordSpan, ShardSet};
use crate::code::{Side, Vertex};

/// A line that turns out to have a bad symbol is replaced by another, this many times.
const ROUNDS: usize = 8;

/// Beyond this many separate reads, it is cheaper to read and decode the whole codeword.
const MAX_RANGES: usize = 4096;

/// Consecutive symbols of a codeword, and the others that were read to mend them.
struct Patch<'a> {
    span: &'a CodewordSpan,
    slots: Range<usize>,
    symbols: &'a mut [u8],
    others: Vec<u8>,
    holes: Vec<usize>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Known {
    Unasked,
    Bad,
    /// It is, or is about to be, this symbol of the patch.
    At(u32),
}

/// A line of the inner code, at one of a position's two vertices.
#[derive(Debug, Clone, Copy)]
struct Line {
    side: Side,
    number: usize,
}

/// Fills the ascending `holes` in the `symbols` of some message `slots`, or says that lines are not the way.
pub fn mend(
    reader: &mut CodewordReader,
    span: &CodewordSpan,
    slots: Range<usize>,
    symbols: &mut [u8],
    holes: &[usize],
) -> bool {
    let mut patch = Patch { span, slots, symbols, others: Vec::new(), holes: holes.to_vec() };
    patch.mend(reader)
}

impl<'a> Patch<'a> {
    fn mend(&mut self, reader: &mut CodewordReader) -> bool {
        let (size, length) = (self.span.symbol_size, self.span.code.length());
        let mut known = vec![Known::Unasked; length];
        self.slots.clone().zip(0..).for_each(|(slot, index)| known[slot] = Known::At(index));
        self.holes.iter().for_each(|&hole| known[hole] = Known::Bad);
        let mut ranges = 0;
        for _ in 0..ROUNDS {
            let (read, first) = (self.others.len(), self.slots.len() + self.others.len() / size);
            let Some((lines, wanted)) = self.choose_lines(&mut known, first, reader.lost()) else {
                return false;
            };
            ranges += reader.count_ranges(&wanted);
            if ranges > MAX_RANGES || first + wanted.len() > 2 * length / 3 {
                return false;
            }
            self.others.reserve_exact(wanted.len() * size);
            self.others.resize(read + wanted.len() * size, 0);
            reader.read_scattered(&wanted, true, |index, symbol| match symbol {
                Some(symbol) => self.others[read + index * size..][..size].copy_from_slice(symbol),
                None => known[wanted[index]] = Known::Bad,
            });
            for (hole, line) in std::mem::take(&mut self.holes).into_iter().zip(lines) {
                if !self.fill(hole, line, &mut known) {
                    self.holes.push(hole);
                }
            }
            if self.holes.is_empty() {
                return true;
            }
        }
        false
    }

    /// A line for each hole, and the slots that must be read for them, to be the symbols from `first` on.
    fn choose_lines(
        &self,
        known: &mut [Known],
        first: usize,
        lost: ShardSet,
    ) -> Option<(Vec<Line>, Vec<usize>)> {
        let (code, degree) = (&self.span.code, self.span.code.tanner().graph().degree());
        let (mut lines, mut wanted, mut before) = (Vec::new(), Vec::new(), None);
        for &hole in &self.holes {
            let position = code.position_of_symbol(hole);
            let cost = |line: Line| {
                self.members(position, line).try_fold(0, |cost, slot| match known[slot] {
                    Known::At(_) => Some(cost),
                    Known::Unasked if !lost.contains(self.span.placement.place(slot).shard) => Some(cost + 1),
                    _ => None,
                })
            };
            let same_label =
                before.filter(|&(label, line)| label == position % degree && self.passes(position, line));
            let line = match same_label.map(|(_, line)| line).filter(|&line| cost(line).is_some()) {
                Some(line) => line,
                None => {
                    self.lines(position)
                        .filter_map(|line| Some((cost(line)?, line)))
                        .min_by_key(|(cost, _)| *cost)?
                        .1
                }
            };
            for slot in self.members(position, line) {
                if known[slot] == Known::Unasked {
                    known[slot] = Known::At((first + wanted.len()) as u32);
                    wanted.push(slot);
                }
            }
            lines.push(line);
            before = Some((position % degree, line));
        }
        Some((lines, wanted))
    }

    /// Makes a hole the sum of its line's other symbols, if they were all readable.
    fn fill(&mut self, hole: usize, line: Line, known: &mut [Known]) -> bool {
        let (size, index) = (self.span.symbol_size, hole - self.slots.start);
        let mut sum = smallvec::SmallVec::<[u8; 256]>::from_elem(0, size);
        for slot in self.members(self.span.code.position_of_symbol(hole), line) {
            let Known::At(member) = known[slot] else { return false };
            let symbol = match (member as usize).checked_sub(self.slots.len()) {
                Some(other) => &self.others[other * size..],
                None => &self.symbols[member as usize * size..],
            };
            sum.iter_mut().zip(symbol).for_each(|(sum, byte)| *sum ^= byte);
        }
        self.symbols[index * size..][..size].copy_from_slice(&sum);
        known[hole] = Known::At(index as u32);
        true
    }

    fn endpoint(&self, position: usize, side: Side) -> (Vertex, usize) {
        self.span.code.tanner().graph().endpoint(position, side)
    }

    fn lines(&self, position: usize) -> impl Iterator<Item = Line> {
        Side::BOTH.into_iter().flat_map(move |side| {
            let numbers = self.span.code.lines().lines_through(self.endpoint(position, side).1);
            numbers.iter().map(move |&number| Line { side, number })
        })
    }

    fn passes(&self, position: usize, line: Line) -> bool {
        self.span.code.lines().lines_through(self.endpoint(position, line.side).1).contains(&line.number)
    }

    /// The slots of a line's other positions.
    fn members(&self, position: usize, line: Line) -> impl Iterator<Item = usize> + use<'a> {
        let (code, (vertex, point)) = (&self.span.code, self.endpoint(position, line.side));
        code.lines()
            .others(line.number, point)
            .map(move |other| code.slot(code.tanner().graph().position(vertex, other)))
    }
}

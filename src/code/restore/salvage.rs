//! Saving the symbols that are certainly right, of a codeword that cannot be restored.

use super::sieve::Sieve;
use super::{Effort, Sharding};
use crate::code::algebra::{BitMatrix, ones};
use crate::code::cpu::simd::xor_into;
use crate::code::decode::verified::Reach;
use crate::code::decode::whole;
use crate::code::{Codeword, Side, Vertex, VertexHashes};

/// The largest system of an array code's lines that is solved. Default codewords stay below it.
const MAX_SYSTEM_BITS: usize = 1 << 30;

/// After this many unknowns, the solver sees whether it is still wanted.
const UNKNOWNS_AT_ONCE: usize = 256;

impl Sharding {
    /// Corrects all that the hashes can verify, and erases the rest. `decoded` is a copy that the
    /// vertex decoder has worked on.
    pub(crate) fn keep_verified(
        &self,
        codeword: &mut Codeword,
        decoded: &Codeword,
        hashes: &VertexHashes,
        is_wanted: &dyn Fn() -> bool,
    ) {
        let mut sieve = Sieve::new(self, hashes);
        let mut effort = Effort { left: u64::MAX, ..Effort::new(codeword, is_wanted) };
        sieve.sift(codeword, decoded, &[Reach::Brief, Reach::Full], &mut effort);
        sieve.erase_unverified(codeword);
    }
}

impl Codeword {
    /// Fills every erasure that a local read could. The other symbols must be right, and so all stay right.
    pub(crate) fn fill_erasures(&mut self, is_wanted: &dyn Fn() -> bool) {
        let length = self.code().length();
        loop {
            let before = self.erasures(0..length);
            if whole::decode(self, is_wanted) || self.erasures(0..length) == before {
                break;
            }
        }
        if self.code().lines().is_sparse() {
            solve_all_lines(self, is_wanted);
        }
    }
}

/// A local read of an array code weighs the lines of many vertices together, which can settle an
/// erasure that no single vertex does. This weighs all lines together.
fn solve_all_lines(codeword: &mut Codeword, is_wanted: &dyn Fn() -> bool) {
    let code = codeword.code().clone();
    let holes: Vec<usize> = (0..code.length()).filter(|&slot| codeword.slot(slot).is_none()).collect();
    let (mut lines, mut slots) = (Vec::<Vec<usize>>::new(), Vec::new());
    for (side, index) in
        Side::BOTH.into_iter().flat_map(|side| (0..code.spec().vertices).map(move |at| (side, at)))
    {
        code.list_slots(Vertex { side, index }, &mut slots);
        let here = code.lines().lines().iter().map(|line| line.iter().map(|&point| slots[point]).collect());
        lines.extend(here.filter(|line: &Vec<usize>| line.iter().any(|&slot| codeword.slot(slot).is_none())));
    }
    // A row has a bit for each hole, and from the next word on for each line that it is the sum of.
    let hole_words = holes.len().div_ceil(64);
    let columns = 64 * hole_words + lines.len();
    if lines.len() * columns > MAX_SYSTEM_BITS {
        return;
    }
    let supports = lines.iter().enumerate().map(|(row, line)| {
        line.iter().filter_map(|slot| holes.binary_search(slot).ok()).chain([64 * hole_words + row])
    });
    let (mut matrix, mut solved) = (BitMatrix::from_supports(columns, supports), Vec::new());
    for first in (0..holes.len()).step_by(UNKNOWNS_AT_ONCE).take_while(|_| is_wanted()) {
        solved.extend(matrix.eliminate(solved.len(), first..holes.len().min(first + UNKNOWNS_AT_ONCE)));
    }
    let sum = |terms: &mut dyn Iterator<Item = &[u8]>| {
        let mut sum = vec![0; codeword.symbol_size()];
        terms.for_each(|term| xor_into(&mut sum, term));
        sum
    };
    let syndrome = |line: &Vec<usize>| sum(&mut line.iter().filter_map(|&slot| codeword.slot(slot)));
    let syndromes: Vec<Vec<u8>> = lines.iter().map(syndrome).collect();
    let settled = solved.iter().enumerate().take_while(|_| is_wanted()).filter_map(|(row, &hole)| {
        let (unknown, summed) = matrix.row(row).split_at(hole_words);
        let is_alone = ones(unknown).nth(1).is_none();
        is_alone.then(|| (holes[hole], sum(&mut ones(summed).map(|line| &syndromes[line][..]))))
    });
    for (slot, symbol) in settled.collect::<Vec<_>>() {
        codeword.set_slot(slot, Some(&symbol));
    }
}

//! Decoding the inner codeword at one vertex, with errors and erasures.
//!
//! Erasures are solved for by elimination. Errors are first located, and then treated as erasures.
//!
//! Errors in wide symbols are almost always linearly independent. A sum of checks then has a zero
//! syndrome only if it avoids every error, so the errors are the points that no such sum covers
//! (Metzner and Kapturowski). That finds nearly as many errors as there are checks. Where it fails,
//! as it must for narrow symbols or repeated errors, the lines vote instead.

use std::ops::Range;

use super::cells::Cells;
use super::{fingerprint, majority};
use crate::code::InnerCode;
use crate::code::bits::{BitMatrix, has_bit, ones};
use crate::code::inner::LineCode;

/// Located errors count only if a random word would be explained as well less than once in 2^this.
const EVIDENCE_BITS: f64 = 6.0;

/// With this many unknowns, the reduced checks are sums of enough syndromes to pay for tables.
const DENSE_UNKNOWNS: usize = 32;

/// What decoding a vertex came to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    /// The symbols break the checks, and no convincing set of errors explains that.
    Contradiction,
    /// After correction the symbols satisfy every check that can be evaluated.
    Consistent {
        /// How many readable symbols were wrong.
        errors: usize,
        /// The number of independent checks that were left over to confirm the result.
        confirmations: usize,
    },
}

pub(super) struct VertexDecoder<'a> {
    code: &'a LineCode,
    cells: Cells,
    /// A bit for each point.
    erased: Vec<u64>,
    /// One row for each check: its points, which syndromes it sums, and its fingerprint, in the
    /// three ranges of words below.
    template: BitMatrix,
    point_words: Range<usize>,
    syndrome_words: Range<usize>,
    fingerprint_words: Range<usize>,
    settled: Vec<bool>,
    unknowns: usize,
    corrected: Vec<usize>,
}

impl<'a> VertexDecoder<'a> {
    pub fn new(code: &'a LineCode, symbol_size: usize) -> Self {
        let (degree, redundancy) = (code.length(), code.redundancy());
        let point_words = 0..degree.div_ceil(64);
        let syndrome_words = point_words.end..point_words.end + redundancy.div_ceil(64);
        let fingerprint_words = syndrome_words.end..syndrome_words.end + (redundancy + 12).div_ceil(64);
        let mut template = code.check_matrix(64 * fingerprint_words.end, |point| point);
        (0..redundancy).for_each(|row| template.flip(row, 64 * syndrome_words.start + row));
        Self {
            code,
            cells: Cells::new(code, symbol_size),
            erased: vec![0; point_words.len()],
            template,
            point_words,
            syndrome_words,
            fingerprint_words,
            settled: vec![false; degree],
            unknowns: 0,
            corrected: Vec::new(),
        }
    }

    /// Sets the symbol at a point, or marks it erased.
    #[inline]
    pub fn load(&mut self, point: usize, symbol: Option<&[u8]>) {
        let (word, bit) = (&mut self.erased[point / 64], point % 64);
        *word = *word & !(1 << bit) | u64::from(symbol.is_none()) << bit;
        let cell = self.cells.point_mut(point);
        match symbol {
            Some(symbol) => cell.copy_from_slice(symbol),
            None => cell.fill(0),
        }
    }

    /// After a consistent verdict: the symbol at a point, if the other points bear it out.
    pub fn symbol(&self, point: usize) -> Option<&[u8]> {
        self.settled[point].then(|| self.cells.point(point))
    }

    /// After a consistent verdict: the points that were filled in or corrected.
    pub fn corrected(&self) -> &[usize] {
        &self.corrected
    }

    /// After a consistent verdict: whether every erased or wrong point could be solved for.
    pub fn is_complete(&self) -> bool {
        self.corrected.len() == self.unknowns
    }

    /// Decodes the loaded symbols in place.
    pub fn decode(&mut self) -> Verdict {
        self.unknowns = 0;
        self.corrected.clear();
        self.cells.compute_syndromes(self.code);
        let erasures: Vec<usize> = ones(&self.erased).collect();
        if erasures.is_empty() && self.cells.are_syndromes_zero() {
            self.settled.fill(true);
            return Verdict::Consistent { errors: 0, confirmations: self.code.redundancy() };
        }
        if !erasures.is_empty() {
            let mut checks = self.template.clone();
            let pivots = checks.eliminate(0, erasures.iter().copied());
            if let verdict @ Verdict::Consistent { .. } = self.correct(&checks, &pivots, &erasures, 0) {
                return verdict;
            }
        }
        self.decode_errors(erasures)
    }

    /// For symbols that the erasures alone do not explain.
    fn decode_errors(&mut self, erasures: Vec<usize>) -> Verdict {
        let (degree, redundancy) = (self.code.length(), self.code.redundancy());
        let mut checks = self.template.clone();
        for row in 0..redundancy {
            fingerprint::fold(
                self.cells.syndrome(row),
                &mut checks.row_mut(row)[self.fingerprint_words.clone()],
            );
        }
        let mut pivots = checks.eliminate(0, erasures.iter().copied());
        let spare = redundancy - pivots.len();
        let error_bits = self.fingerprint_words.start * 64..self.fingerprint_words.end * 64;
        let seen = self.covered(&checks, pivots.len());
        let rank = checks.eliminate(pivots.len(), error_bits.filter(|&bit| has_bit(&seen, bit))).len();
        if rank == 0 {
            // The fingerprints hide the errors.
            return Verdict::Contradiction;
        }

        let covered = self.covered(&checks, pivots.len() + rank);
        let mut suspects: Vec<usize> =
            (0..degree).filter(|&point| !has_bit(&self.erased, point) && !has_bit(&covered, point)).collect();
        let mut located = checks.eliminate(pivots.len(), suspects.iter().copied());
        if located.len() < rank {
            let values = (0..degree).map(|point| {
                (!has_bit(&self.erased, point)).then(|| fingerprint::word(self.cells.point(point)))
            });
            let Some(outvoted) = majority::locate(self.code, &values.collect::<Vec<_>>()) else {
                return Verdict::Contradiction;
            };
            suspects = outvoted;
            located = checks.eliminate(pivots.len(), suspects.iter().copied());
        }
        if !is_convincing(degree - erasures.len(), located.len(), rank, spare) {
            return Verdict::Contradiction;
        }
        pivots.extend(&located);
        suspects.extend(erasures);
        self.correct(&checks, &pivots, &suspects, located.len())
    }

    /// Given checks reduced on `pivots`, verifies the remaining ones and then solves for every
    /// `unknown` point that is determined.
    fn correct(&mut self, checks: &BitMatrix, pivots: &[usize], unknown: &[usize], errors: usize) -> Verdict {
        if pivots.len() >= DENSE_UNKNOWNS {
            self.cells.tabulate();
        }
        let syndromes = |row: usize| &checks.row(row)[self.syndrome_words.clone()];
        if !(pivots.len()..checks.rows()).all(|row| self.cells.cancel(syndromes(row))) {
            return Verdict::Contradiction;
        }
        let covered = self.covered(checks, pivots.len());
        self.settled.iter_mut().enumerate().for_each(|(point, settled)| *settled = has_bit(&covered, point));
        self.unknowns = unknown.len();
        let mut free = vec![0u64; self.point_words.len()];
        unknown.iter().chain(pivots).for_each(|point| free[point / 64] ^= 1 << (point % 64));
        for (row, &point) in pivots.iter().enumerate() {
            if checks.row(row).iter().zip(&free).all(|(points, free)| points & free == 0) {
                self.cells.add_to(point, syndromes(row));
                self.settled[point] = true;
                self.corrected.push(point);
            }
        }
        Verdict::Consistent { errors, confirmations: checks.rows() - pivots.len() }
    }

    /// The columns that are set in any check from row `first` on.
    fn covered(&self, checks: &BitMatrix, first: usize) -> Vec<u64> {
        let mut union = vec![0; self.fingerprint_words.end];
        for row in first..checks.rows() {
            union.iter_mut().zip(checks.row(row)).for_each(|(union, word)| *union |= word);
        }
        union
    }
}

/// Whether `errors` among `points`, spanning a space of dimension `rank`, are too good an
/// explanation of `spare` syndromes to be chance: there must be far fewer such error patterns
/// than there are syndromes in that space.
fn is_convincing(points: usize, errors: usize, rank: usize, spare: usize) -> bool {
    let places: f64 = (0..errors).map(|taken| ((points - taken) as f64 / (taken + 1) as f64).log2()).sum();
    let values = errors as f64 * ((rank as f64).exp2() - 1.0).log2();
    (rank * spare) as f64 >= places + values + EVIDENCE_BITS
}

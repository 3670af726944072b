//! The checks of one vertex, as they are combined in the course of decoding it.

use std::ops::Range;

use super::cells::Cells;
use crate::code::InnerCode;
use crate::code::algebra::{BitMatrix, has_bit};
use crate::code::decode::fingerprint;
use crate::code::inner::LineCode;

/// A fingerprint has this many more bits than there are checks. Syndromes that are independent
/// then have dependent fingerprints less than once in 2^this.
const FINGERPRINT_MARGIN: usize = 12;

/// A row for each check, in three parts:
///
/// ```text
/// | the points that it covers | the original checks that it sums | its syndrome's fingerprint |
/// ```
///
/// Adding rows keeps all three true, and never touches a symbol. The first rows are *solved*: each
/// covers one unknown point that no other row does. The rest are *spare*, and cover no unknown point.
#[derive(Clone)]
pub(super) struct Checks {
    matrix: BitMatrix,
    /// The words of a row that the second and the third part take.
    sum_words: Range<usize>,
    fingerprint_words: Range<usize>,
    /// The point of each solved row.
    solved: Vec<usize>,
}

impl Checks {
    pub fn new(code: &LineCode) -> Self {
        let (point_words, redundancy) = (code.length().div_ceil(64), code.redundancy());
        let sum_words = point_words..point_words + redundancy.div_ceil(64);
        let fingerprint_words = sum_words.end..sum_words.end + (redundancy + FINGERPRINT_MARGIN).div_ceil(64);
        let mut matrix = code.check_matrix(64 * fingerprint_words.end, |point| point);
        (0..redundancy).for_each(|row| matrix.flip(row, 64 * sum_words.start + row));
        Self { matrix, sum_words, fingerprint_words, solved: Vec::new() }
    }

    /// A copy of the original checks, with the fingerprints of these syndromes.
    pub fn with_fingerprints(&self, cells: &Cells) -> Self {
        debug_assert!(self.solved.is_empty());
        let mut checks = self.clone();
        for row in 0..checks.matrix.rows() {
            fingerprint::fold(
                cells.syndrome(row),
                &mut checks.matrix.row_mut(row)[self.fingerprint_words.clone()],
            );
        }
        checks
    }

    /// Spends a spare row on each of the `points` that one still covers, and says how many those are.
    pub fn solve_for(&mut self, points: &[usize]) -> usize {
        let solved = self.matrix.eliminate(self.solved.len(), points.iter().copied());
        self.solved.extend(&solved);
        solved.len()
    }

    /// Makes the rows of the last few solved points spare again.
    pub fn forget_last(&mut self, points: usize) {
        self.solved.truncate(self.solved.len() - points);
    }

    pub fn solved(&self) -> &[usize] {
        &self.solved
    }

    pub fn spare_rows(&self) -> Range<usize> {
        self.solved.len()..self.matrix.rows()
    }

    /// The spare rows, and the column at which their fingerprints start.
    pub fn into_spare(self) -> (BitMatrix, usize) {
        (self.matrix.without_first(self.solved.len()), 64 * self.fingerprint_words.start)
    }

    /// A bit for each original check that a row sums.
    pub fn sum(&self, row: usize) -> &[u64] {
        &self.matrix.row(row)[self.sum_words.clone()]
    }

    /// Whether a row covers any of the points with these bits.
    pub fn covers_any(&self, row: usize, points: &[u64]) -> bool {
        self.matrix.row(row).iter().zip(points).any(|(covered, points)| covered & points != 0)
    }

    /// A bit for each point that a spare row covers.
    pub fn confirmed_points(&self) -> Vec<u64> {
        self.matrix.union(self.spare_rows())
    }

    /// Combines the spare rows so that as many as possible have a zero fingerprint. Returns how many
    /// do not, which is the rank of the errors, and a bit for each point that the others cover.
    pub fn separate_errors(&mut self) -> (usize, Vec<u64>) {
        let spare = self.spare_rows();
        let seen = self.matrix.union(spare.clone());
        let bits = 64 * self.fingerprint_words.start..64 * self.fingerprint_words.end;
        let rank = self.matrix.eliminate(spare.start, bits.filter(|&bit| has_bit(&seen, bit))).len();
        (rank, self.matrix.union(spare.start + rank..spare.end))
    }
}

//! Locating errors at one vertex by letting the lines vote.

use crate::code::InnerCode;
use crate::code::inner::LineCode;

/// Finds the wrong points among `values`, or gives up. Erased points are `None`.
///
/// A line whose only error is at one point has that error as its syndrome. So a point on several
/// lines with one syndrome, and on fewer with none, is probably wrong by that much. The surest
/// points are mended first, which clears lines for the others.
pub(super) fn locate(code: &LineCode, values: &[Option<u64>]) -> Option<Vec<usize>> {
    let line_sum = |line: &Vec<usize>| line.iter().try_fold(0, |sum, &point| Some(sum ^ values[point]?));
    let mut syndromes: Vec<Option<u64>> = code.lines().iter().map(line_sum).collect();
    let mut corrections = vec![0; code.length()];
    let mut votes = Vec::new();
    for _ in 0..code.distance() + code.queries() {
        if syndromes.iter().flatten().all(|&syndrome| syndrome == 0) {
            return Some((0..code.length()).filter(|&point| corrections[point] != 0).collect());
        }
        let mut margin_at = |point: usize, syndromes: &[Option<u64>]| {
            votes.clear();
            votes.extend(code.lines_through(point).iter().filter_map(|&line| syndromes[line]));
            best_correction(&votes)
        };
        let margins: Vec<usize> = (0..code.length()).map(|point| margin_at(point, &syndromes).0).collect();
        let surest = margins.iter().copied().max().filter(|&margin| margin > 0)?;
        for point in (0..code.length()).filter(|&point| margins[point] + 1 >= surest.max(2)) {
            // Earlier corrections of this pass may have changed the point's lines.
            let (margin, correction) = margin_at(point, &syndromes);
            if margin + 1 >= surest.max(2) {
                corrections[point] ^= correction;
                for &line in code.lines_through(point) {
                    syndromes[line] = syndromes[line].map(|syndrome| syndrome ^ correction);
                }
            }
        }
    }
    None
}

/// The commonest non-zero syndrome, and by how much it outvotes "no error". A syndrome that
/// stands alone is no evidence.
fn best_correction(syndromes: &[u64]) -> (usize, u64) {
    let count = |value: u64, among: &[u64]| among.iter().filter(|&&syndrome| syndrome == value).count();
    let doubters = count(0, syndromes).max(1);
    let mut best = (0, 0);
    for (index, &syndrome) in syndromes.iter().enumerate().filter(|(_, syndrome)| **syndrome != 0) {
        best = best.max((count(syndrome, &syndromes[index..]).saturating_sub(doubters), syndrome));
    }
    best
}

//! What binary checks can tell about unknown columns. A check is the list of columns that it sums.

use super::BitMatrix;

/// The numbers of those `checks` that each say something new about the `unknown` columns.
pub(crate) fn independent_checks(checks: &[Vec<usize>], unknown: &[usize]) -> Vec<usize> {
    let mut transposed = BitMatrix::new(unknown.len(), checks.len());
    let row_of: foldhash::HashMap<usize, usize> = unknown.iter().copied().zip(0..).collect();
    for (number, check) in checks.iter().enumerate() {
        check.iter().filter_map(|column| row_of.get(column)).for_each(|&row| transposed.flip(row, number));
    }
    transposed.eliminate(0, 0..checks.len())
}

/// Solves independent `checks` for as many of the `unknown` columns, the earliest that will do.
///
/// Returns those columns, and a row for each that says which checks' syndromes add up to it.
pub(crate) fn invert_checks(checks: &[&[usize]], unknown: &[usize]) -> (Vec<usize>, BitMatrix) {
    let columns = checks.iter().copied().flatten().chain(unknown).max().map_or(0, |last| last + 1);
    let with_identity = checks.iter().zip(columns..).map(|(check, own)| check.iter().copied().chain([own]));
    let mut matrix = BitMatrix::from_supports(columns + checks.len(), with_identity);
    let solved = matrix.eliminate(0, unknown.iter().copied());
    assert_eq!(solved.len(), checks.len(), "the checks are independent");
    (solved, matrix.submatrix(0..checks.len(), columns..columns + checks.len()))
}

/// All sets of `size` among up to 16 groups, ascending, with a bit for each group.
pub(crate) fn sets_of(groups: usize, size: usize) -> Vec<u16> {
    assert!(groups <= u16::BITS as usize);
    (0..1u32 << groups).filter(|set| set.count_ones() as usize == size).map(|set| set as u16).collect()
}

/// For each of the ascending `sets` of `groups` of columns, shows `visit` the sums of `checks` that
/// avoid all its columns. Sets with the same highest groups share that part of the elimination.
pub(crate) fn eliminate_sets(
    groups: &[Vec<usize>],
    checks: &BitMatrix,
    sets: &[u16],
    visit: &mut dyn FnMut(u16, &BitMatrix),
) {
    debug_assert!(sets.is_sorted());
    eliminate_rest(groups, checks, 0, sets, visit);
}

/// The `sets` all have `done` as their highest groups, which the `checks` avoid already.
fn eliminate_rest(
    groups: &[Vec<usize>],
    checks: &BitMatrix,
    done: u16,
    sets: &[u16],
    visit: &mut dyn FnMut(u16, &BitMatrix),
) {
    let next_group = |set: u16| (set & !done).checked_ilog2();
    for alike in sets.chunk_by(|&first, &second| next_group(first) == next_group(second)) {
        match next_group(alike[0]) {
            None => visit(done, checks),
            Some(group) => {
                let avoiding = checks.avoiding(&groups[group as usize]);
                eliminate_rest(groups, &avoiding, done | 1 << group, alike, visit);
            }
        }
    }
}

//! Binary codes whose checks are lines of a geometry.

use std::sync::OnceLock;

use rand::{Rng, RngExt};

use super::{InnerCode, ParityCheck, Term, Weight};
use crate::code::algebra::BitMatrix;
use crate::code::error::assert_below;
use crate::code::{Alphabet, CodeError};

/// A binary code in which every line sums to zero.
///
/// Two lines share at most one point, so the lines through a point are independent witnesses of its
/// value. Except in [array codes](super::ArrayShape), all lines have one size, and all points lie on
/// equally many.
#[derive(Debug, Clone)]
pub struct LineCode {
    name: String,
    lines: Vec<Vec<usize>>,
    lines_through: Vec<Vec<usize>>,
    basis: Vec<usize>,
    is_sparse: bool,
    /// The derived points, and then the information set.
    points_by_role: OnceLock<Vec<usize>>,
}

impl LineCode {
    /// The most points that a line code may have.
    pub const MAX_LENGTH: usize = 4096;

    /// The code on `length` points with these lines.
    ///
    /// # Errors
    ///
    /// If the length is not from 2 to [`Self::MAX_LENGTH`], the lines are none or too many, a point is
    /// out of range, or the geometry is not as [`LineCode`] demands.
    pub fn new(name: &str, length: usize, lines: Vec<Vec<usize>>) -> Result<Self, CodeError> {
        CodeError::check("the length of a line code", length, 2..=Self::MAX_LENGTH)?;
        CodeError::check("the number of lines", lines.len(), 1..=16 * Self::MAX_LENGTH)?;
        let mut lines_through = vec![Vec::new(); length];
        for (index, line) in lines.iter().enumerate() {
            for &point in line {
                lines_through[CodeError::check("a point of a line", point, 0..=length - 1)?].push(index);
            }
        }
        check_geometry(&lines, &lines_through)?;
        let basis =
            BitMatrix::from_supports(lines.len(), lines_through.iter().cloned()).eliminate(0, 0..lines.len());
        Ok(Self {
            name: name.to_owned(),
            lines,
            lines_through,
            basis,
            is_sparse: false,
            points_by_role: OnceLock::new(),
        })
    }

    /// A code with only a few lines through each point. They must be independent, and may differ in size.
    pub(super) fn sparse(name: &str, length: usize, lines: Vec<Vec<usize>>) -> Self {
        let mut lines_through = vec![Vec::new(); length];
        for (index, line) in lines.iter().enumerate() {
            line.iter().for_each(|&point| lines_through[point].push(index));
        }
        Self {
            name: name.to_owned(),
            basis: (0..lines.len()).collect(),
            lines,
            lines_through,
            is_sparse: true,
            points_by_role: OnceLock::new(),
        }
    }

    /// Whether a point lies on too few lines for them to vote on its value.
    pub(crate) fn is_sparse(&self) -> bool {
        self.is_sparse
    }

    fn fewest_lines_through(&self) -> usize {
        self.lines_through.iter().map(Vec::len).min().unwrap_or(0)
    }

    /// Every line, as its points.
    pub fn lines(&self) -> &[Vec<usize>] {
        &self.lines
    }

    /// The number of independent checks: the length less the dimension.
    pub fn redundancy(&self) -> usize {
        self.basis.len()
    }

    /// The earliest points that the others determine, ascending. They are as many as the redundancy.
    pub(crate) fn derived_points(&self) -> &[usize] {
        &self.points_by_role()[..self.redundancy()]
    }

    /// Those others, ascending.
    pub(crate) fn information_set(&self) -> &[usize] {
        &self.points_by_role()[self.redundancy()..]
    }

    fn points_by_role(&self) -> &[usize] {
        self.points_by_role.get_or_init(|| {
            let derived = self.check_matrix(self.length(), |point| point).eliminate(0, 0..self.length());
            let others = (0..self.length()).filter(|point| derived.binary_search(point).is_err());
            derived.iter().copied().chain(others).collect()
        })
    }

    /// Indices into [`Self::lines`] of the lines that contain `point`.
    pub(crate) fn lines_through(&self, point: usize) -> &[usize] {
        &self.lines_through[point]
    }

    /// The points of a line other than `point`.
    pub(crate) fn others(&self, line: usize, point: usize) -> impl Iterator<Item = usize> + '_ {
        self.lines[line].iter().copied().filter(move |&other| other != point)
    }

    /// Lines that are independent and imply all the others.
    pub(crate) fn basis(&self) -> impl Iterator<Item = &[usize]> {
        self.basis.iter().map(|&line| self.lines[line].as_slice())
    }

    /// The [`Self::basis`] as a matrix, with point `p` in column `column_of(p)`.
    pub(crate) fn check_matrix(&self, columns: usize, column_of: impl Fn(usize) -> usize) -> BitMatrix {
        BitMatrix::from_supports(columns, self.basis().map(|line| line.iter().map(|&point| column_of(point))))
    }
}

fn check_geometry(lines: &[Vec<usize>], lines_through: &[Vec<usize>]) -> Result<(), CodeError> {
    let uniform = |sets: &[Vec<usize>]| sets.iter().all(|set| set.len() == sets[0].len());
    if !uniform(lines) || !uniform(lines_through) || lines[0].len() < 2 {
        return Err(CodeError::Impossible(
            "lines must all have one size, of 2 or more, and every point must lie on equally many".into(),
        ));
    }
    let mut last_seen_from = vec![usize::MAX; lines_through.len()];
    for (point, through) in lines_through.iter().enumerate() {
        for &other in through.iter().flat_map(|&line| &lines[line]) {
            if other != point && std::mem::replace(&mut last_seen_from[other], point) == point {
                return Err(CodeError::Impossible(format!("points {point} and {other} share two lines")));
            }
        }
    }
    Ok(())
}

impl InnerCode for LineCode {
    fn name(&self) -> String {
        self.name.clone()
    }

    fn alphabet(&self) -> Alphabet {
        Alphabet::BINARY
    }

    fn length(&self) -> usize {
        self.lines_through.len()
    }

    /// A non-zero point needs another one on each line through it.
    fn distance(&self) -> usize {
        self.fewest_lines_through() + 1
    }

    fn queries(&self) -> usize {
        let mut sizes = self.lines.iter().map(Vec::len);
        let largest = if self.is_sparse { sizes.max() } else { sizes.next() };
        largest.unwrap_or(1) - 1
    }

    fn smoothness(&self) -> usize {
        let others =
            |point: usize| self.lines_through(point).iter().map(|&line| self.lines[line].len() - 1).sum();
        (0..self.length()).map(others).min().unwrap_or(0).max(1)
    }

    fn parity_checks(&self) -> Vec<ParityCheck> {
        self.basis().map(|line| line.iter().map(|&point| (point, 1)).collect()).collect()
    }

    fn reconstruction(&self, point: usize, random: &mut dyn Rng) -> Vec<Term> {
        assert_below("a point", point, self.length());
        let through = self.lines_through(point);
        if through.is_empty() {
            return vec![Term { point, weight: Weight::IDENTITY }];
        }
        let line = through[random.random_range(0..through.len())];
        let mut terms: Vec<Term> =
            self.others(line, point).map(|point| Term { point, weight: Weight::IDENTITY }).collect();
        // Smoothness is asked of each query by itself, so no point may be tied to one place.
        let turn = random.random_range(0..terms.len());
        terms.rotate_left(turn);
        terms
    }

    fn as_lines(&self) -> Option<&LineCode> {
        Some(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn irregular_and_overlapping_lines_are_refused() {
        assert!(LineCode::new("uneven", 3, vec![vec![0, 1], vec![0, 1, 2]]).is_err());
        assert!(LineCode::new("outside", 2, vec![vec![0, 2]]).is_err());
        let twice = LineCode::new("twice", 2, vec![vec![0, 1], vec![1, 0]]).unwrap_err();
        assert_eq!(twice.to_string(), "points 0 and 1 share two lines");
    }
}

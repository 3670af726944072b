//! Dense matrices over F_2.

use std::ops::Range;

use crate::code::cpu::simd::{self, Kernel, Vector};

/// Rows are padded to whole blocks, so that adding two of them compiles to straight vector code.
const BLOCK_WORDS: usize = 8;

#[derive(Debug, Clone)]
pub(crate) struct BitMatrix {
    rows: usize,
    row_words: usize,
    words: Vec<u64>,
}

impl BitMatrix {
    pub fn new(rows: usize, columns: usize) -> Self {
        let row_words = columns.div_ceil(64).max(1).next_multiple_of(BLOCK_WORDS);
        Self { rows, row_words, words: vec![0; rows * row_words] }
    }

    /// A matrix with one row for each list of columns.
    pub fn from_supports<S: IntoIterator<Item = usize>>(
        columns: usize,
        supports: impl IntoIterator<Item = S>,
    ) -> Self {
        let supports: Vec<S> = supports.into_iter().collect();
        let mut matrix = Self::new(supports.len(), columns);
        for (row, support) in supports.into_iter().enumerate() {
            support.into_iter().for_each(|column| matrix.flip(row, column));
        }
        matrix
    }

    /// A matrix with a row for each `width` bytes, whose bits are its columns.
    pub fn from_byte_rows(bytes: &[u8], width: usize) -> Self {
        let mut matrix = Self::new(bytes.len() / width, 8 * width);
        for (row, bytes) in bytes.chunks_exact(width).enumerate() {
            for (index, &byte) in bytes.iter().enumerate() {
                matrix.row_mut(row)[index / 8] |= u64::from(byte) << (index % 8 * 8);
            }
        }
        matrix
    }

    pub fn submatrix(&self, rows: Range<usize>, columns: Range<usize>) -> Self {
        let (first, end) = (columns.start, columns.end);
        let support =
            |row| ones(self.row(row)).filter(move |&at| first <= at && at < end).map(move |at| at - first);
        Self::from_supports(columns.len(), rows.map(support))
    }

    /// The columns that are set in any row.
    pub fn covered_columns(&self) -> Vec<usize> {
        ones(&self.union(0..self.rows)).collect()
    }

    /// Whether any row has a one in this column or a later one.
    pub fn has_ones_from(&self, column: usize) -> bool {
        let union = self.union(0..self.rows);
        let last_word = union.iter().rposition(|&word| word != 0);
        last_word.is_some_and(|index| 64 * index + union[index].ilog2() as usize >= column)
    }

    /// A bit for each column that is set in any of these rows.
    pub fn union(&self, rows: Range<usize>) -> Vec<u64> {
        let mut union = vec![0; self.row_words];
        for row in rows {
            union.iter_mut().zip(self.row(row)).for_each(|(union, word)| *union |= word);
        }
        union
    }

    /// Rows that span all the sums of these rows that are zero in the `columns`.
    pub fn avoiding(&self, columns: &[usize]) -> Self {
        let mut reduced = self.clone();
        let pivots = reduced.eliminate(0, columns.iter().copied()).len();
        reduced.without_first(pivots)
    }

    pub fn without_first(mut self, rows: usize) -> Self {
        self.words.drain(..rows * self.row_words);
        self.rows -= rows;
        self
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn row(&self, row: usize) -> &[u64] {
        &self.words[row * self.row_words..][..self.row_words]
    }

    pub fn row_mut(&mut self, row: usize) -> &mut [u64] {
        &mut self.words[row * self.row_words..][..self.row_words]
    }

    pub fn get(&self, row: usize, column: usize) -> bool {
        has_bit(self.row(row), column)
    }

    pub fn flip(&mut self, row: usize, column: usize) {
        self.row_mut(row)[column / 64] ^= 1 << (column % 64);
    }

    /// Gauss-Jordan elimination on `columns`, in their order, with pivots from row `first` down.
    ///
    /// Returns the pivot columns. Afterwards the i-th of them is set in row `first + i` alone.
    pub fn eliminate(&mut self, first: usize, columns: impl IntoIterator<Item = usize>) -> Vec<usize> {
        let mut pivots = Vec::new();
        let mut pivot_row = vec![0; self.row_words];
        for column in columns {
            let target = first + pivots.len();
            let Some(found) = (target..self.rows).find(|&row| self.get(row, column)) else {
                continue;
            };
            pivot_row.copy_from_slice(self.row(found));
            let row_words = self.row_words;
            self.words.copy_within(target * row_words..(target + 1) * row_words, found * row_words);
            simd::run(ClearColumn { words: &mut self.words, pivot_row: &pivot_row, column });
            self.row_mut(target).copy_from_slice(&pivot_row);
            pivots.push(column);
        }
        pivots
    }

    /// Taking the rows as equations: those of the `unknown` columns that they leave undetermined.
    pub fn undetermined(&self, unknown: &[usize]) -> Vec<usize> {
        let mut reduced = self.clone();
        let pivots = reduced.eliminate(0, unknown.iter().copied());
        let free: Vec<usize> = unknown.iter().copied().filter(|column| !pivots.contains(column)).collect();
        let tied = (0..pivots.len()).filter(|&row| free.iter().any(|&column| reduced.get(row, column)));
        tied.map(|row| pivots[row]).chain(free.iter().copied()).collect()
    }
}

/// Adds the pivot row to every row that has the column set.
struct ClearColumn<'a> {
    words: &'a mut [u64],
    pivot_row: &'a [u64],
    column: usize,
}

impl Kernel for ClearColumn<'_> {
    /// Plain code, which the compiler widens to the kernel's instruction set.
    #[inline(always)]
    fn run<V: Vector>(self) {
        let (word, bit) = (self.column / 64, self.column % 64);
        match self.pivot_row.as_chunks::<BLOCK_WORDS>().0 {
            // For short rows, adding zeros is cheaper than a branch that is as good as a coin toss.
            &[pivot] => {
                let addends = [[0; BLOCK_WORDS], pivot];
                for row in self.words.as_chunks_mut::<BLOCK_WORDS>().0 {
                    let addend = &addends[(simd::load_scalar(&row[word % BLOCK_WORDS]) >> bit & 1) as usize];
                    let mut sum = *row;
                    for index in 0..BLOCK_WORDS {
                        sum[index] ^= addend[index];
                    }
                    *row = sum;
                }
            }
            _ => {
                for row in
                    self.words.chunks_exact_mut(self.pivot_row.len()).filter(|row| row[word] >> bit & 1 == 1)
                {
                    row.iter_mut().zip(self.pivot_row).for_each(|(word, pivot)| *word ^= pivot);
                }
            }
        }
    }
}

pub(crate) fn has_bit(words: &[u64], bit: usize) -> bool {
    words[bit / 64] >> (bit % 64) & 1 == 1
}

/// The indices of the set bits, ascending.
pub(crate) fn ones(words: &[u64]) -> impl Iterator<Item = usize> + Clone + '_ {
    let (mut taken, mut rest) = (0, 0u64);
    std::iter::from_fn(move || {
        while rest == 0 {
            rest = *words.get(taken)?;
            taken += 1;
        }
        let bit = 64 * (taken - 1) + rest.trailing_zeros() as usize;
        rest &= rest - 1;
        Some(bit)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn elimination_skips_dependent_columns_and_reduces_fully() {
        let mut matrix = BitMatrix::from_supports(700, [vec![2, 699], vec![0, 1, 2], vec![0, 1, 699]]);
        assert_eq!(matrix.eliminate(0, 0..700), [0, 2]);
        let rows: Vec<Vec<usize>> = (0..3).map(|row| ones(matrix.row(row)).collect()).collect();
        assert_eq!(rows, [vec![0, 1, 699], vec![2, 699], vec![]]);
    }
}

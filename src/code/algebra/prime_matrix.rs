//! Dense matrices over any prime field, with many entries packed into each word.

use crate::code::cpu::simd::xor_into;

/// Bytes rather than a `u64`, so that binary rows can be added by [`xor_into`].
pub(crate) type Packed = [u8; 8];

/// The most rows in a table of combinations: a larger one falls out of the cache.
const MAX_TABLE_ROWS: usize = 400;

/// Long rows are padded to whole vectors of this many words, as a ragged end is slow to add.
const VECTOR_WORDS: usize = 8;

/// How elements of F_p lie in a word. For odd p each has a spare bit, to catch the carry of a sum.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Packing {
    prime: usize,
    width: usize,
    /// The lowest bit of every entry.
    ones: u64,
}

impl Packing {
    pub fn new(prime: usize) -> Self {
        let width = if prime == 2 { 1 } else { prime.ilog2() as usize + 2 };
        Self { prime, width, ones: (0..64 / width).fold(0, |ones, entry| ones | 1 << (entry * width)) }
    }

    pub fn per_word(self) -> usize {
        64 / self.width
    }

    /// How many pivots are cleared at once from a matrix with this many rows.
    pub fn block(self, rows: usize) -> usize {
        (rows / 2).clamp(1, MAX_TABLE_ROWS).ilog(self.prime).max(1) as usize
    }

    /// The word that holds a column, and the column's lowest bit in it.
    fn place(self, column: usize) -> (usize, usize) {
        (column / self.per_word(), column % self.per_word() * self.width)
    }

    fn read(self, row: &[Packed], (word, shift): (usize, usize)) -> usize {
        (u64::from_le_bytes(row[word]) >> shift & ((1 << self.width) - 1)) as usize
    }

    fn add(self, sum: &mut [Packed], term: &[Packed]) {
        if self.prime == 2 {
            return xor_into(sum.as_flattened_mut(), term.as_flattened());
        }
        let (prime, spare) = (self.prime as u64, self.width as u32 - 1);
        let lift = self.ones * ((1 << spare) - prime);
        for (sum, term) in sum.iter_mut().zip(term) {
            let total = u64::from_le_bytes(*sum).wrapping_add(u64::from_le_bytes(*term));
            let reached_prime = total.wrapping_add(lift).wrapping_shr(spare) & self.ones;
            *sum = total.wrapping_sub(reached_prime.wrapping_mul(prime)).to_le_bytes();
        }
    }

    fn inverse(self, value: usize) -> usize {
        (1..self.prime).find(|inverse| inverse * value % self.prime == 1).unwrap_or(0)
    }
}

#[derive(Debug, Clone)]
pub(crate) struct PrimeMatrix {
    packing: Packing,
    rows: usize,
    columns: usize,
    row_words: usize,
    words: Vec<Packed>,
}

impl PrimeMatrix {
    pub fn new(prime: usize, rows: usize, columns: usize) -> Self {
        let packing = Packing::new(prime);
        let words = columns.div_ceil(packing.per_word());
        let row_words = if words < VECTOR_WORDS / 2 { words } else { words.next_multiple_of(VECTOR_WORDS) };
        Self { packing, rows, columns, row_words, words: vec![[0; 8]; rows * row_words] }
    }

    pub fn row(&self, row: usize) -> &[Packed] {
        &self.words[row * self.row_words..][..self.row_words]
    }

    pub fn row_mut(&mut self, row: usize) -> &mut [Packed] {
        &mut self.words[row * self.row_words..][..self.row_words]
    }

    pub fn get(&self, row: usize, column: usize) -> usize {
        self.packing.read(self.row(row), self.packing.place(column))
    }

    /// Adds `value` to an entry.
    pub fn add(&mut self, row: usize, column: usize, value: usize) {
        let (old, prime) = (self.get(row, column), self.packing.prime);
        let (word, shift) = self.packing.place(column);
        let word = &mut self.row_mut(row)[word];
        let change = old ^ ((old + value % prime) % prime);
        *word = (u64::from_le_bytes(*word) ^ (change as u64) << shift).to_le_bytes();
    }

    /// The non-zero entries of a row, as pairs of a column and a value, from left to right.
    pub fn entries(&self, row: usize) -> impl Iterator<Item = (usize, usize)> + '_ {
        let (width, per_word) = (self.packing.width as u32, self.packing.per_word());
        self.row(row).iter().enumerate().flat_map(move |(index, &word)| {
            let mut rest = u64::from_le_bytes(word);
            std::iter::from_fn(move || {
                let entry = (rest != 0).then(|| rest.trailing_zeros() / width)?;
                let value = rest >> (entry * width) & ((1 << width) - 1);
                rest ^= value << (entry * width);
                Some((index * per_word + entry as usize, value as usize))
            })
        })
    }

    /// The sum of rows, each given with a factor below p. Goes through the factors bit by bit.
    pub fn combine(&self, terms: &[(usize, usize)]) -> Vec<Packed> {
        let mut sum = vec![[0; 8]; self.row_words];
        for bit in (0..=(self.packing.prime - 1).ilog2()).rev() {
            for &(row, _) in terms.iter().filter(|(_, factor)| factor >> bit & 1 == 1) {
                self.packing.add(&mut sum, self.row(row));
            }
            if bit > 0 {
                let half = sum.clone();
                self.packing.add(&mut sum, &half);
            }
        }
        sum
    }

    /// Replaces a row with a [combination](Self::combine) of rows.
    pub fn assign(&mut self, row: usize, terms: &[(usize, usize)]) {
        let sum = self.combine(terms);
        self.row_mut(row).copy_from_slice(&sum);
    }

    /// Brings the matrix to reduced row echelon form, drops its zero rows, and returns the pivot
    /// column of each row.
    pub fn eliminate(&mut self) -> Vec<usize> {
        self.echelon(true, &mut |_| {})
    }

    /// [`Self::eliminate`] without clearing above the pivots, which takes about half the time.
    /// Tells `progress` the rank so far.
    pub fn triangulate(&mut self, progress: &mut dyn FnMut(usize)) -> Vec<usize> {
        self.echelon(false, progress)
    }

    /// The method of the four Russians: a block of pivots is cleared from a row by adding one entry
    /// of a table of all their combinations.
    fn echelon(&mut self, is_reduced: bool, progress: &mut dyn FnMut(usize)) -> Vec<usize> {
        let (mut pivots, mut first) = (Vec::new(), 0);
        for column in 0..self.columns {
            if let Some(row) = self.find_pivot(first, &pivots[first..], column) {
                self.install_pivot(row, first, &pivots[first..], column);
                pivots.push(column);
            }
            if pivots.len() - first == self.packing.block(self.rows) || column + 1 == self.columns {
                let above = if is_reduced { 0..first } else { 0..0 };
                self.clear_block(first, &pivots[first..], above.chain(pivots.len()..self.rows));
                first = pivots.len();
                progress(first);
            }
        }
        self.rows = pivots.len();
        self.words.truncate(self.rows * self.row_words);
        pivots
    }

    /// Extends a reduced basis, held in the first rows, by the vector that is 1 on `support`.
    /// Says whether that was independent. The matrix needs one row more than the basis has.
    pub fn absorb(&mut self, pivots: &mut Vec<usize>, support: &[usize]) -> bool {
        let row = pivots.len();
        self.row_mut(row).fill([0; 8]);
        support.iter().for_each(|&column| self.add(row, column, 1));
        self.reduce(row, 0, pivots);
        let Some((column, value)) = self.entries(row).next() else {
            return false;
        };
        self.assign(row, &[(row, self.packing.inverse(value))]);
        self.clear_block(row, &[column], 0..row);
        pivots.push(column);
        true
    }

    /// A row below the block that will be non-zero in `column` once the block is cleared from it.
    fn find_pivot(&self, first: usize, block: &[usize], column: usize) -> Option<usize> {
        let (packing, place) = (self.packing, self.packing.place(column));
        let factors =
            block.iter().zip(first..).map(|(&pivot, row)| (packing.place(pivot), self.get(row, column)));
        let factors: Vec<_> = factors.filter(|&(_, factor)| factor != 0).collect();
        (first + block.len()..self.rows).find(|&row| {
            let row = self.row(row);
            let cleared: usize =
                factors.iter().map(|&(pivot, factor)| factor * packing.read(row, pivot)).sum();
            let entry = packing.read(row, place);
            cleared != entry && cleared % packing.prime != entry
        })
    }

    /// Moves `row` to the end of the block, and keeps the block's rows reduced among themselves.
    fn install_pivot(&mut self, row: usize, first: usize, block: &[usize], column: usize) {
        let target = first + block.len();
        for word in 0..self.row_words {
            self.words.swap(row * self.row_words + word, target * self.row_words + word);
        }
        self.reduce(target, first, block);
        self.assign(target, &[(target, self.packing.inverse(self.get(target, column)))]);
        (first..target).for_each(|above| self.reduce(above, target, &[column]));
    }

    /// Clears from one row the pivots of the rows from `first` on.
    fn reduce(&mut self, row: usize, first: usize, pivots: &[usize]) {
        let values = pivots.iter().map(|&pivot| self.get(row, pivot));
        let held = (first..).zip(values).filter(|&(_, value)| value != 0);
        let terms: Vec<_> =
            held.map(|(above, value)| (above, self.packing.prime - value)).chain([(row, 1)]).collect();
        self.assign(row, &terms);
    }

    /// Clears the block's pivots from other rows.
    fn clear_block(&mut self, first: usize, block: &[usize], rows: impl Iterator<Item = usize>) {
        let (packing, prime) = (self.packing, self.packing.prime);
        let places: Vec<_> = block.iter().map(|&column| packing.place(column)).collect();
        // The block's rows are zero to the left of its first pivot.
        let Some(start) = places.first().map(|(word, _)| word - word % VECTOR_WORDS) else { return };
        let words = self.row_words - start;
        let mut table = vec![[0; 8]; words];
        for row in first..first + block.len() {
            let (negated, known) = (self.combine(&[(row, prime - 1)]), table.len() / words);
            for earlier in 0..known * (prime - 1) {
                table.extend_from_within(earlier * words..(earlier + 1) * words);
                packing.add(&mut table[(earlier + known) * words..], &negated[start..]);
            }
        }
        for row in rows {
            let row = self.row_mut(row);
            let index = places.iter().rev().fold(0, |index, &place| index * prime + packing.read(row, place));
            if index != 0 {
                packing.add(&mut row[start..], &table[index * words..][..words]);
            }
        }
    }
}

/// The columns below `columns` that are not among the ascending `pivots`.
pub(crate) fn free_columns(pivots: &[usize], columns: usize) -> impl Iterator<Item = usize> + '_ {
    (0..columns).filter(|column| pivots.binary_search(column).is_err())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::pinned::PinnedRandom;

    #[test]
    fn elimination_recovers_a_reduced_matrix_from_mixtures_of_its_rows() {
        let mut random = PinnedRandom::new(1);
        let pivots: Vec<usize> = (0..150).filter(|column| column % 3 != 0 && column % 7 != 0).collect();
        for prime in [2, 3, 5, 7, 17, 4093] {
            let mut reduced = vec![vec![0; 150]; pivots.len()];
            for (row, &pivot) in reduced.iter_mut().zip(&pivots) {
                row[pivot] = 1;
                for column in free_columns(&pivots, 150).filter(|&column| column > pivot) {
                    row[column] = random.below(prime);
                }
            }
            let mut matrix = PrimeMatrix::new(prime, 130, 150);
            for (row, source) in (0..130).flat_map(|row| reduced.iter().map(move |source| (row, source))) {
                let factor = random.below(prime);
                (0..150).for_each(|column| matrix.add(row, column, factor * source[column]));
            }
            assert_eq!(matrix.eliminate(), pivots);
            for (row, expected) in reduced.into_iter().enumerate() {
                assert!(
                    matrix.entries(row).eq(expected.into_iter().enumerate().filter(|entry| entry.1 != 0))
                );
            }
        }
    }
}

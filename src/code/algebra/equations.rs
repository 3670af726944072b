//! Solving for thousands of unknown symbols.

use super::ones;
use crate::code::cpu::Lanes;
use crate::code::cpu::simd::{LANE_BYTES, xor_into};

/// Dense linear equations in unknown symbols, reduced one by one as they come.
pub(crate) struct Equations {
    unknowns: usize,
    symbol_size: usize,
    /// A row is a bit for each unknown, padded to `coefficient_bytes`, and then a symbol.
    coefficient_bytes: usize,
    row_bytes: usize,
    /// Row i is zero, or an equation whose first unknown is i. One more is the equation at hand.
    rows: Lanes,
    rank: usize,
}

impl Equations {
    pub fn new(unknowns: usize, symbol_size: usize) -> Self {
        let coefficient_bytes = unknowns.div_ceil(8).next_multiple_of(LANE_BYTES);
        let row_bytes = coefficient_bytes + symbol_size.next_multiple_of(LANE_BYTES);
        let rows = Lanes::new((unknowns + 1) * row_bytes / LANE_BYTES);
        Self { unknowns, symbol_size, coefficient_bytes, row_bytes, rows, rank: 0 }
    }

    /// About how many bytes are XORed in solving such a system. Each equation is reduced by half of
    /// the others, which hold half of the coefficients on average.
    pub fn work(unknowns: usize, symbol_size: usize) -> u64 {
        let row_bytes = (unknowns / 16 + symbol_size + 2 * LANE_BYTES) as u64;
        ((unknowns as u64).pow(2) / 2).saturating_mul(row_bytes).min(u64::MAX / 2)
    }

    pub fn rank(&self) -> usize {
        self.rank
    }

    pub fn is_determined(&self) -> bool {
        self.rank == self.unknowns
    }

    /// Adds that the unknowns with these coefficients have this sum. False if that is a contradiction.
    pub fn add(&mut self, coefficients: impl Iterator<Item = bool>, sum: &[u8]) -> bool {
        let (rows, new) = self.rows.as_flattened_mut().split_at_mut(self.unknowns * self.row_bytes);
        new.fill(0);
        coefficients
            .enumerate()
            .for_each(|(unknown, bit)| new[unknown / 8] |= u8::from(bit) << (unknown % 8));
        new[self.coefficient_bytes..][..self.symbol_size].copy_from_slice(sum);
        for byte in 0..self.unknowns.div_ceil(8) {
            while new[byte] != 0 {
                let unknown = 8 * byte + new[byte].trailing_zeros() as usize;
                let row = &mut rows[unknown * self.row_bytes..][..self.row_bytes];
                if row[byte] == 0 {
                    row.copy_from_slice(new);
                    self.rank += 1;
                    return true;
                }
                let start = byte - byte % LANE_BYTES;
                xor_into(&mut new[start..], &row[start..]);
            }
        }
        new.iter().all(|&byte| byte == 0)
    }

    /// The unknown symbols in order, if they are determined.
    pub fn solve(self) -> Option<Vec<u8>> {
        self.is_determined().then_some(())?;
        let (size, mut symbols) = (self.symbol_size, vec![0; self.unknowns * self.symbol_size]);
        let rows = self.rows.as_flattened().chunks_exact(self.row_bytes).take(self.unknowns);
        for (unknown, row) in rows.enumerate().rev() {
            let (coefficients, sum) = row.split_at(self.coefficient_bytes);
            let words: Vec<u64> =
                coefficients.as_chunks().0.iter().copied().map(u64::from_le_bytes).collect();
            let (symbol, later) = symbols[unknown * size..].split_at_mut(size);
            symbol.copy_from_slice(&sum[..size]);
            for other in ones(&words).skip(1) {
                xor_into(symbol, &later[(other - unknown - 1) * size..][..size]);
            }
        }
        Some(symbols)
    }
}

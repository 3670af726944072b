//! The alphabet Σ of a code, and how symbols hold its letters.

use super::CodeError;
use crate::code::error::assert_below;

/// An element of Σ: its base-`p` digits, lowest first, are its coordinates over F_p.
pub type Letter = u16;

/// A vector space F_p^digits. Every code here is linear over F_p.
///
/// A symbol holds several codewords side by side, one in each *plane*. Over F_2 every bit is a
/// plane; in any other alphabet every two bytes are, as a little-endian [`Letter`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Alphabet {
    prime: usize,
    digits: usize,
}

impl Alphabet {
    /// F_2.
    pub const BINARY: Self = Self { prime: 2, digits: 1 };

    /// The most letters an alphabet may have: Algorithm 3 takes time in its square.
    pub const MAX_SIZE: usize = 4096;

    /// F_`prime`^`digits`.
    ///
    /// # Errors
    ///
    /// If `prime` is not a prime, `digits` is zero, or there would be more than [`Self::MAX_SIZE`]
    /// letters.
    pub fn new(prime: usize, digits: usize) -> Result<Self, CodeError> {
        CodeError::check("the characteristic", prime, 2..=Self::MAX_SIZE)?;
        if (2..prime).any(|divisor| prime.is_multiple_of(divisor)) {
            return Err(CodeError::Impossible(format!("{prime} is not a prime")));
        }
        let most_digits = Self::MAX_SIZE.ilog(prime) as usize;
        CodeError::check("the number of digits in a letter", digits, 1..=most_digits)?;
        Ok(Self { prime, digits })
    }

    /// The characteristic p.
    pub fn prime(self) -> usize {
        self.prime
    }

    /// The dimension over F_p.
    pub fn digits(self) -> usize {
        self.digits
    }

    /// |Σ|.
    pub fn size(self) -> usize {
        self.prime.pow(self.digits as u32)
    }

    /// The sum of two letters.
    ///
    /// # Panics
    ///
    /// If a letter is not below [`Self::size`].
    pub fn add(self, first: Letter, second: Letter) -> Letter {
        if self.prime == 2 {
            assert_below("a letter", first.max(second).into(), 1 << self.digits);
            return first ^ second;
        }
        let pairs = self.split(first).zip(self.split(second));
        self.join(pairs.map(|(a, b)| a + b))
    }

    /// The additive inverse of a letter.
    ///
    /// # Panics
    ///
    /// If a letter is not below [`Self::size`].
    pub fn negate(self, letter: Letter) -> Letter {
        self.join(self.split(letter).map(|digit| self.prime - digit))
    }

    /// The coordinates of a letter.
    ///
    /// # Panics
    ///
    /// If a letter is not below [`Self::size`].
    pub fn split(self, letter: Letter) -> impl Iterator<Item = usize> {
        assert_below("a letter", letter.into(), self.size());
        (0..self.digits).scan(usize::from(letter), move |rest, _| {
            let digit = *rest % self.prime;
            *rest /= self.prime;
            Some(digit)
        })
    }

    /// The letter with these coordinates, each taken modulo p.
    pub fn join(self, digits: impl IntoIterator<Item = usize>) -> Letter {
        let (mut letter, mut place) = (0, 1);
        for digit in digits.into_iter().take(self.digits) {
            letter += digit % self.prime * place;
            place *= self.prime;
        }
        letter as Letter
    }

    /// How many planes a symbol of this size has.
    pub fn planes(self, symbol_size: usize) -> usize {
        if self == Self::BINARY { 8 * symbol_size } else { symbol_size / 2 }
    }

    /// The letter in one plane of a symbol.
    ///
    /// # Panics
    ///
    /// If the symbol has no such plane.
    pub fn letter(self, symbol: &[u8], plane: usize) -> Letter {
        assert_below("plane", plane, self.planes(symbol.len()));
        if self == Self::BINARY {
            return Letter::from(symbol[plane / 8] >> (plane % 8) & 1);
        }
        Letter::from_le_bytes([symbol[2 * plane], symbol[2 * plane + 1]])
    }

    /// Writes a letter into one plane of a symbol.
    ///
    /// # Panics
    ///
    /// If the symbol has no such plane, or the letter is not below [`Self::size`].
    pub fn set_letter(self, symbol: &mut [u8], plane: usize, letter: Letter) {
        assert_below("plane", plane, self.planes(symbol.len()));
        assert_below("a letter", letter.into(), self.size());
        if self == Self::BINARY {
            let (byte, bit) = (&mut symbol[plane / 8], plane % 8);
            *byte = *byte & !(1 << bit) | (letter as u8 & 1) << bit;
        } else {
            symbol[2 * plane..][..2].copy_from_slice(&letter.to_le_bytes());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn letters_add_digit_by_digit() {
        let alphabet = Alphabet::new(3, 2).unwrap();
        assert_eq!(alphabet.add(alphabet.join([2, 1]), alphabet.join([2, 2])), alphabet.join([1, 0]));
        assert!((0..9).all(|letter| alphabet.add(letter, alphabet.negate(letter)) == 0));
    }

    #[test]
    fn composite_and_oversized_alphabets_are_refused() {
        assert!(Alphabet::new(6, 1).is_err());
        assert!(Alphabet::new(7, 5).is_err());
    }
}

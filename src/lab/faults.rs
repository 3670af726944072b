//! The received word of one trial.
//!
//! Each position is hit independently, by a hash of the trial's seed. So every read gets faults of
//! its own at a cost that does not grow with N, and the trials of a sweep are independent.

use std::fmt;
use std::str::FromStr;

use super::construction::Sent;
use crate::code::pinned::PinnedRandom;
use crate::code::{Alphabet, CodeError, Letter, SymbolSource, Symbols, TannerCode, attack};

/// What goes wrong. The last three aim at the position read, on top of uniform errors at the rate.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Pattern {
    Uniform,
    SameMask,
    Erased,
    Neighborhood,
    Forged,
    /// With this many branches forged, or all.
    Crafted(Option<usize>),
}

const NAMES: [(&str, Pattern); 6] = [
    ("uniform", Pattern::Uniform),
    ("same-mask", Pattern::SameMask),
    ("erased", Pattern::Erased),
    ("neighborhood", Pattern::Neighborhood),
    ("forged", Pattern::Forged),
    ("crafted", Pattern::Crafted(None)),
];

impl FromStr for Pattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let pattern = match text.split_once(':') {
            Some(("crafted", branches)) => {
                branches.parse().ok().map(|branches| Self::Crafted(Some(branches)))
            }
            _ => NAMES.iter().find(|(name, _)| *name == text).map(|&(_, pattern)| pattern),
        };
        pattern
            .ok_or_else(|| format!("expected {} or crafted:BRANCHES", NAMES.map(|(name, _)| name).join(", ")))
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Crafted(Some(branches)) => write!(formatter, "crafted:{branches}"),
            _ => formatter
                .write_str(NAMES.iter().find(|(_, pattern)| pattern == self).map_or("", |(name, _)| name)),
        }
    }
}

impl Pattern {
    /// The positions corrupted because `target` is to be read, ascending.
    pub fn aim(self, code: &TannerCode, target: usize, seed: u64) -> Result<Vec<usize>, CodeError> {
        match self {
            Self::Uniform | Self::SameMask | Self::Erased => Ok(Vec::new()),
            Self::Neighborhood => Ok(attack::neighborhood(code, target)),
            Self::Forged => attack::forged(code, target, seed),
            Self::Crafted(branches) => attack::crafted(code, target, branches.unwrap_or(usize::MAX), seed),
        }
    }
}

#[derive(Debug)]
pub struct Received<'a> {
    pub sent: &'a Sent,
    pub alphabet: Alphabet,
    pub pattern: Pattern,
    pub rate: f64,
    pub aimed: Vec<usize>,
    pub seed: u64,
}

impl Received<'_> {
    /// Corrupts a symbol as the pattern says. Returns whether it is still readable.
    fn corrupt(&self, position: usize, symbol: &mut [u8]) -> bool {
        let mut own = PinnedRandom::keyed(&[self.seed, position as u64]);
        let is_hit = ((own.draw() >> 11) as f64) < self.rate * (1u64 << 53) as f64;
        let is_aimed = self.aimed.binary_search(&position).is_ok();
        match (self.pattern, is_aimed, is_hit) {
            (_, false, false) => {}
            (Pattern::Erased, ..) => return false,
            (Pattern::SameMask, ..) | (Pattern::Forged | Pattern::Crafted(_), true, _) => {
                self.add_mask(symbol, &mut PinnedRandom::new(self.seed));
            }
            _ => self.add_mask(symbol, &mut own),
        }
        true
    }

    /// Adds a random symbol. Should that be zero, it adds a non-zero letter in one plane instead.
    fn add_mask(&self, symbol: &mut [u8], random: &mut PinnedRandom) {
        let (alphabet, planes) = (self.alphabet, self.alphabet.planes(symbol.len()));
        let mut mask: Vec<usize> = (0..planes).map(|_| random.below(alphabet.size())).collect();
        if mask.iter().all(|&letter| letter == 0) {
            mask[random.below(planes)] = 1 + random.below(alphabet.size() - 1);
        }
        for (plane, letter) in mask.into_iter().enumerate() {
            alphabet.set_letter(
                symbol,
                plane,
                alphabet.add(alphabet.letter(symbol, plane), letter as Letter),
            );
        }
    }
}

impl SymbolSource for Received<'_> {
    fn symbol_size(&self) -> usize {
        self.sent.symbol(0).len()
    }

    fn fetch(&mut self, positions: &[usize], symbols: &mut Symbols) {
        let mut symbol = vec![0; self.symbol_size()];
        for &position in positions {
            symbol.copy_from_slice(self.sent.symbol(position));
            let is_readable = self.corrupt(position, &mut symbol);
            symbols.push(is_readable.then_some(&symbol));
        }
    }
}

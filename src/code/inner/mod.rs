//! Inner codes: the short code that the edges at every vertex must form.

mod affine;
mod array;
mod lines;
mod multiplicity;
mod plane;
mod rank;
mod space;

use std::fmt::Debug;
use std::sync::Arc;

pub use affine::AffineCode;
pub use array::ArrayShape;
pub use lines::LineCode;
pub use multiplicity::MultiplicityCode;
pub use plane::Plane;
use rand::Rng;
pub(crate) use rank::check_basis;
pub use rank::dimension;

use super::{Alphabet, Letter};

/// An F_p-linear code with a smooth local reconstruction (Q, A): the paper's Definition 3.
///
/// Its coordinates are called *points*; a graph labels the edges at each vertex with them.
pub trait InnerCode: Debug + Send + Sync {
    /// How the code is written in output, such as `ag16`.
    fn name(&self) -> String;

    /// Σ.
    fn alphabet(&self) -> Alphabet;

    /// d, the number of points.
    fn length(&self) -> usize;

    /// A lower bound on the number of points in which two codewords differ.
    fn distance(&self) -> usize;

    /// q0, the most queries that a reconstruction makes.
    fn queries(&self) -> usize;

    /// s0, the size of the set in which each query is uniform.
    fn smoothness(&self) -> usize;

    /// Checks that define the code. They need not be independent.
    fn parity_checks(&self) -> Vec<ParityCheck>;

    /// Draws Q(`point`), and with it A: in every codeword, the letter at `point` is the sum of
    /// the terms' weighted letters.
    ///
    /// # Panics
    ///
    /// If the point is not below d.
    fn reconstruction(&self, point: usize, random: &mut dyn Rng) -> Vec<Term>;

    /// The code as XOR lines, if it is such a code. The `adaptive` and `checksum` decoders need it.
    fn as_lines(&self) -> Option<&LineCode> {
        None
    }
}

/// Pairs of a column and its coefficient in F_p, whose weighted sum is zero in every codeword.
/// Digit `j` of point `i` is column `i * digits + j`.
pub type ParityCheck = Vec<(usize, usize)>;

/// One query of a reconstruction.
#[derive(Debug, Clone)]
pub struct Term {
    /// Where to read.
    pub point: usize,
    /// What the letter read there contributes.
    pub weight: Weight,
}

/// An additive map from Σ to Σ. Cloning is cheap.
#[derive(Debug, Clone)]
pub struct Weight(Option<Arc<[Letter]>>);

impl Weight {
    /// The map that changes nothing.
    pub const IDENTITY: Self = Self(None);

    /// Tabulates an additive map.
    pub fn new(alphabet: Alphabet, map: impl Fn(Letter) -> Letter) -> Self {
        Self(Some((0..alphabet.size() as Letter).map(map).collect()))
    }

    /// The image of a letter of the alphabet.
    ///
    /// # Panics
    ///
    /// If the map was tabulated for an alphabet that has no such letter.
    pub fn apply(&self, letter: Letter) -> Letter {
        self.0.as_ref().map_or(letter, |table| table[usize::from(letter)])
    }
}

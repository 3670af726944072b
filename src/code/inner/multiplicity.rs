//! The multiplicity codes of Kopparty, Saraf and Yekhanin.

use rand::seq::SliceRandom;
use rand::{Rng, RngExt};

use super::rank::MAX_COLUMNS;
use super::space::Space;
use super::{InnerCode, ParityCheck, Term, Weight};
use crate::code::algebra::{PrimeMatrix, free_columns};
use crate::code::error::assert_below;
use crate::code::{Alphabet, CodeError, Letter};

/// Polynomials in m variables over GF(q), each point of GF(q)^m holding their Hasse derivatives
/// of order below s.
///
/// The degree is at most s(q − 1) − 1, the most at which the other points of a line determine
/// the polynomial on it. Q reads a few lines through the point: s of them in the plane, and m if
/// s is 2. They are a random run of a cycle through all directions, so each query is uniform.
///
/// The base-q digits of a point are its coordinates, and those of a letter are the derivatives,
/// the value first. For m = s = 2 a letter is f + q·∂f/∂x + q²·∂f/∂y at the point x + q·y.
#[derive(Debug, Clone)]
pub struct MultiplicityCode {
    order: usize,
    space: Space,
    alphabet: Alphabet,
    checks: Vec<ParityCheck>,
    /// The reconstructions of the origin. Translation keeps the code, so they serve every point.
    stars: Vec<Vec<Term>>,
}

impl MultiplicityCode {
    /// The code with m = `variables`, s = `order` and q = `field_size`.
    ///
    /// # Errors
    ///
    /// Unless q is a prime power up to 64, the alphabet has at most 4,096 letters, and a codeword at
    /// most 4,096 digits.
    pub fn new(variables: usize, order: usize, field_size: usize) -> Result<Self, CodeError> {
        CodeError::check("q, the size of the field,", field_size, 2..=64)?;
        CodeError::check("s, the order of the derivatives,", order, 1..=12)?;
        let space = Space::new(variables, field_size)?;
        let evaluations = Evaluations::new(&space, order)?;
        let (alphabet, checks, stars) = (evaluations.alphabet, evaluations.checks(), evaluations.stars()?);
        Ok(Self { order, space, alphabet, checks, stars })
    }
}

fn degree(space: &Space, order: usize) -> usize {
    order * (space.order() - 1) - 1
}

/// Every vector of exponents that sum to `most` or less, ascending from the last variable.
fn exponents(variables: usize, most: usize) -> Vec<Vec<usize>> {
    if variables == 0 {
        return vec![Vec::new()];
    }
    let ending_in = |last: usize| {
        exponents(variables - 1, most - last).into_iter().map(move |rest| [rest, vec![last]].concat())
    };
    (0..=most).flat_map(ending_in).collect()
}

/// Exact for the at most 12 derivatives that fit in a letter.
fn binomial(from: usize, chosen: usize) -> u128 {
    (0..chosen as u128).fold(1, |product, taken| product * (from as u128 - taken) / (taken + 1))
}

/// The codewords of a basis of the polynomials over F_p.
struct Evaluations<'a> {
    space: &'a Space,
    alphabet: Alphabet,
    codewords: Vec<Vec<Letter>>,
}

impl<'a> Evaluations<'a> {
    fn new(space: &'a Space, order: usize) -> Result<Self, CodeError> {
        let (scalars, size) = (space.field.additive(), space.order());
        let count = binomial(space.dimension + order - 1, space.dimension);
        if count > Alphabet::MAX_SIZE.ilog(size).into() {
            return Err(CodeError::Impossible(format!(
                "a point would hold {count} derivatives, making an alphabet of {size}^{count} letters, but the limit is {}",
                Alphabet::MAX_SIZE
            )));
        }
        let derivatives = exponents(space.dimension, order - 1);
        let alphabet = Alphabet::new(scalars.prime(), scalars.digits() * derivatives.len())?;
        CodeError::check(
            "the number of digits in an inner codeword",
            space.size() * alphabet.digits(),
            1..=MAX_COLUMNS,
        )?;
        let mut codewords = Vec::new();
        for monomial in exponents(space.dimension, degree(space, order)) {
            for factor in (0..scalars.digits()).map(|digit| space.field.power(digit)) {
                let letter = |point: usize| {
                    let values = derivatives.iter().map(|orders| derivative(space, &monomial, orders, point));
                    alphabet.join(values.flat_map(|value| scalars.split(space.field.multiply(factor, value))))
                };
                codewords.push((0..space.size()).map(letter).collect());
            }
        }
        Ok(Self { space, alphabet, codewords })
    }

    /// The generator matrix on these points, reduced, and its pivots.
    fn reduced(&self, points: &[usize]) -> (PrimeMatrix, Vec<usize>) {
        let columns = points.len() * self.alphabet.digits();
        let mut matrix = PrimeMatrix::new(self.alphabet.prime(), self.codewords.len(), columns);
        for (row, codeword) in self.codewords.iter().enumerate() {
            let digits = points.iter().flat_map(|&point| self.alphabet.split(codeword[point]));
            digits.enumerate().for_each(|(column, digit)| matrix.add(row, column, digit));
        }
        let pivots = matrix.eliminate();
        (matrix, pivots)
    }

    /// Each column without a pivot is a combination of those with one.
    fn checks(&self) -> Vec<ParityCheck> {
        let (matrix, pivots) = self.reduced(&(0..self.space.size()).collect::<Vec<_>>());
        let check = |column: usize| {
            let terms = pivots.iter().enumerate().map(|(row, &pivot)| (pivot, matrix.get(row, column)));
            terms.filter(|&(_, factor)| factor != 0).chain([(column, self.alphabet.prime() - 1)]).collect()
        };
        free_columns(&pivots, self.space.size() * self.alphabet.digits()).map(check).collect()
    }

    /// The reconstruction from each run of directions, for the shortest runs that suffice. A linear
    /// map takes any run to any other, so if one suffices all do.
    fn stars(&self) -> Result<Vec<Vec<Term>>, CodeError> {
        let directions = self.space.directions();
        let runs = |lines: usize| {
            let run = |start| self.star(directions.iter().cycle().skip(start).take(lines).copied());
            (0..directions.len()).map(run).collect::<Option<Vec<_>>>()
        };
        (1..=directions.len()).find_map(runs).ok_or_else(|| {
            CodeError::Impossible(
                "the lines through a point are too few to determine its derivatives; raise q or lower s"
                    .into(),
            )
        })
    }

    /// Solves for the origin's letter from the other points of these lines, if they determine it.
    fn star(&self, directions: impl Iterator<Item = usize>) -> Option<Vec<Term>> {
        let (alphabet, digits) = (self.alphabet, self.alphabet.digits());
        let points: Vec<usize> =
            directions.flat_map(|direction| self.space.line(direction).skip(1)).collect();
        let (matrix, pivots) = self.reduced(&[&points[..], &[0]].concat());
        let origin = points.len() * digits;
        // What a 1 in each column adds to the origin's letter.
        let mut images = vec![0; origin];
        for (row, &pivot) in pivots.iter().enumerate() {
            *images.get_mut(pivot)? = alphabet.join((0..digits).map(|digit| matrix.get(row, origin + digit)));
        }
        let term = |(&point, images)| Term { point, weight: additive_map(alphabet, images) };
        Some(points.iter().zip(images.chunks(digits)).map(term).collect())
    }
}

/// The map that takes the letter with a single 1, in each digit in turn, to these images.
fn additive_map(alphabet: Alphabet, images: &[Letter]) -> Weight {
    let mut table = vec![0];
    for &image in images {
        for earlier in 0..table.len() * (alphabet.prime() - 1) {
            table.push(alphabet.add(table[earlier], image));
        }
    }
    Weight::new(alphabet, |letter| table[usize::from(letter)])
}

/// A Hasse derivative of a monomial at a point: the product of C(e, i)·x^(e − i) over the axes.
fn derivative(space: &Space, monomial: &[usize], orders: &[usize], point: usize) -> Letter {
    let field = &space.field;
    let along = |axis: usize| {
        let (exponent, order) = (monomial[axis], orders[axis]);
        exponent.checked_sub(order).map_or(0, |rest| {
            let factor = binomial(exponent, order) % field.additive().prime() as u128;
            field.multiply(factor as Letter, field.raise(space.coordinate(point, axis), rest))
        })
    };
    (0..space.dimension).fold(1, |product, axis| field.multiply(product, along(axis)))
}

impl InnerCode for MultiplicityCode {
    fn name(&self) -> String {
        format!("multiplicity:{},{},{}", self.space.dimension, self.order, self.space.order())
    }

    fn alphabet(&self) -> Alphabet {
        self.alphabet
    }

    fn length(&self) -> usize {
        self.space.size()
    }

    /// A polynomial of degree D vanishes to order s on at most D·q^(m − 1)/s points.
    fn distance(&self) -> usize {
        self.length() - degree(&self.space, self.order) * (self.length() / self.space.order()) / self.order
    }

    fn queries(&self) -> usize {
        self.stars[0].len()
    }

    fn smoothness(&self) -> usize {
        self.length() - 1
    }

    fn parity_checks(&self) -> Vec<ParityCheck> {
        self.checks.clone()
    }

    fn reconstruction(&self, point: usize, random: &mut dyn Rng) -> Vec<Term> {
        assert_below("a point", point, self.length());
        let mut terms = self.stars[random.random_range(0..self.stars.len())].clone();
        terms.iter_mut().for_each(|term| term.point = self.space.add(point, term.point));
        terms.shuffle(random);
        terms
    }
}

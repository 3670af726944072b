//! Affine-geometry codes.

use rand::{Rng, RngExt};

use super::space::Space;
use super::{InnerCode, LineCode, ParityCheck, Term, Weight};
use crate::code::algebra::PrimeMatrix;
use crate::code::error::assert_below;
use crate::code::{Alphabet, CodeError};

/// The paper's A*(r, m, h): the words over F_p, indexed by GF(h)^m, that sum to zero on every
/// r-dimensional flat.
///
/// The base-h digits of a point are its coordinates. Q draws a flat through the point and reads
/// its other h^r − 1 points; A negates their sum.
#[derive(Debug, Clone)]
pub struct AffineCode {
    flat_dimension: usize,
    space: Space,
    alphabet: Alphabet,
    negation: Weight,
    /// Flats that are independent and imply all the others.
    basis: Vec<Vec<usize>>,
    lines: Option<LineCode>,
}

impl AffineCode {
    /// A*(`flat_dimension`, `space_dimension`, `order`), of length up to 4,096.
    ///
    /// It offers [`InnerCode::as_lines`] if it is binary, r is 1, and it has at most 65,536 lines.
    ///
    /// # Errors
    ///
    /// Unless the order is a prime power, r is from 1 to m, and there are at most 4,096 points.
    pub fn new(flat_dimension: usize, space_dimension: usize, order: usize) -> Result<Self, CodeError> {
        let space = Space::new(space_dimension, order)?;
        CodeError::check("r, the dimension of a flat,", flat_dimension, 1..=space_dimension)?;
        let alphabet = Alphabet::new(space.field.additive().prime(), 1)?;
        let negation = Weight::new(alphabet, |letter| alphabet.negate(letter));
        let basis = independent_flats(&space, flat_dimension);
        let mut code = Self { flat_dimension, space, alphabet, negation, basis, lines: None };
        let line_count = code.length() / order * (code.length() - 1) / (order - 1);
        if alphabet == Alphabet::BINARY && flat_dimension == 1 && line_count <= 16 * LineCode::MAX_LENGTH {
            code.lines = Some(LineCode::new(&code.name(), code.length(), all_lines(&code.space))?);
        }
        Ok(code)
    }
}

/// Flats are too many to list. But affine maps take one to every other, so it is enough to grow a
/// basis until its span is closed under generators of the affine group.
fn independent_flats(space: &Space, flat_dimension: usize) -> Vec<Vec<usize>> {
    let first = |point: usize| space.coordinate(point, 0);
    let stretched = |point| usize::from(space.field.multiply(first(point), space.field.power(1)));
    let generators: [&dyn Fn(usize) -> usize; 4] = [
        &|point| space.add(point, 1),
        &|point| point - usize::from(first(point)) + stretched(point),
        &|point| space.shift(point, 1),
        &|point| space.add(point, space.coordinate(point, 1).into()),
    ];
    let mut span = PrimeMatrix::new(space.field.additive().prime(), space.size() + 1, space.size());
    let mut pivots = Vec::new();
    let mut flats = vec![(0..space.order().pow(flat_dimension as u32)).collect::<Vec<_>>()];
    span.absorb(&mut pivots, &flats[0]);
    for index in 0..space.size() {
        let Some(flat) = flats.get(index) else { break };
        let images = generators.map(|map| flat.iter().map(|&point| map(point)).collect::<Vec<_>>());
        flats.extend(images.into_iter().filter(|image| span.absorb(&mut pivots, image)));
    }
    flats
}

fn all_lines(space: &Space) -> Vec<Vec<usize>> {
    let mut lines = Vec::new();
    for direction in space.directions() {
        let steps: Vec<usize> = space.line(direction).collect();
        let is_least = |&point: &usize| steps.iter().all(|&step| space.add(point, step) >= point);
        let through = |point| steps.iter().map(|&step| space.add(point, step)).collect();
        lines.extend((0..space.size()).filter(is_least).map(through));
    }
    lines
}

impl InnerCode for AffineCode {
    fn name(&self) -> String {
        format!("affine:{},{},{}", self.flat_dimension, self.space.dimension, self.space.order())
    }

    fn alphabet(&self) -> Alphabet {
        self.alphabet
    }

    fn length(&self) -> usize {
        self.space.size()
    }

    /// Take a largest flat with a non-zero sum. Each flat one dimension up that contains it needs
    /// another non-zero point, and they are fewest when its dimension is r − 1.
    fn distance(&self) -> usize {
        let order = self.space.order();
        (order.pow((self.space.dimension - self.flat_dimension + 1) as u32) - 1) / (order - 1) + 1
    }

    fn queries(&self) -> usize {
        self.space.order().pow(self.flat_dimension as u32) - 1
    }

    fn smoothness(&self) -> usize {
        self.length() - 1
    }

    fn parity_checks(&self) -> Vec<ParityCheck> {
        self.basis.iter().map(|flat| flat.iter().map(|&point| (point, 1)).collect()).collect()
    }

    fn reconstruction(&self, point: usize, random: &mut dyn Rng) -> Vec<Term> {
        assert_below("a point", point, self.length());
        let (space, mut span) = (&self.space, vec![0]);
        for _ in 0..self.flat_dimension {
            // A uniform vector outside the span: count that far, stepping over its members.
            let rank = random.random_range(0..space.size() - span.len());
            let direction = span.iter().fold(rank, |vector, &member| vector + usize::from(member <= vector));
            let translate = |step| span.iter().map(move |&member| space.add(member, step));
            span = space.line(direction).flat_map(translate).collect();
            span.sort_unstable();
        }
        // Smoothness is asked of each query by itself, so no vector may be tied to one place.
        span[1..].rotate_left(random.random_range(0..self.queries()));
        let term = |&step: &usize| Term { point: space.add(point, step), weight: self.negation.clone() };
        span[1..].iter().map(term).collect()
    }

    fn as_lines(&self) -> Option<&LineCode> {
        self.lines.as_ref()
    }
}

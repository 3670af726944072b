//! The points of an affine space.

use crate::code::algebra::Field;
use crate::code::{Alphabet, CodeError, Letter};

/// GF(h)^m. The base-h digits of a point, lowest first, are its coordinates.
#[derive(Debug, Clone)]
pub(super) struct Space {
    pub field: Field,
    pub dimension: usize,
    vectors: Alphabet,
}

impl Space {
    pub fn new(dimension: usize, order: usize) -> Result<Self, CodeError> {
        let field = Field::new(order)?;
        CodeError::check("m, the dimension of the space,", dimension, 1..=usize::from(u8::MAX))?;
        if dimension > Alphabet::MAX_SIZE.ilog(order) as usize {
            return Err(CodeError::Impossible(format!(
                "the inner code would have length {order}^{dimension}, but the limit is {}",
                Alphabet::MAX_SIZE
            )));
        }
        let vectors = Alphabet::new(field.additive().prime(), field.additive().digits() * dimension)?;
        Ok(Self { field, dimension, vectors })
    }

    /// h.
    pub fn order(&self) -> usize {
        self.field.additive().size()
    }

    /// The number of points.
    pub fn size(&self) -> usize {
        self.vectors.size()
    }

    pub fn add(&self, first: usize, second: usize) -> usize {
        self.vectors.add(first as Letter, second as Letter).into()
    }

    pub fn coordinate(&self, point: usize, axis: usize) -> Letter {
        (point / self.order().pow(axis as u32) % self.order()) as Letter
    }

    pub fn scale(&self, vector: usize, factor: Letter) -> usize {
        let scaled = |axis| usize::from(self.field.multiply(self.coordinate(vector, axis), factor));
        (0..self.dimension).rev().fold(0, |point, axis| point * self.order() + scaled(axis))
    }

    /// The multiples of a vector, zero first.
    pub fn line(&self, direction: usize) -> impl Iterator<Item = usize> + '_ {
        (0..self.order() as Letter).map(move |factor| self.scale(direction, factor))
    }

    /// Moves every coordinate up one axis, and adds `wrap` times the one that falls off the end.
    pub fn shift(&self, point: usize, wrap: usize) -> usize {
        let last = self.coordinate(point, self.dimension - 1);
        self.add(point * self.order() % self.size(), self.scale(wrap, last))
    }

    /// One vector for each line through the origin, in an order in which a linear map takes each
    /// line to the next and the last to the first: a Singer cycle.
    pub fn directions(&self) -> Vec<usize> {
        let orbit = |wrap: usize| {
            let next = |&point: &usize| Some(self.shift(point, wrap)).filter(|&next| next != 1);
            std::iter::successors(Some(1), next).take(self.size()).collect::<Vec<_>>()
        };
        // Primitive polynomials exist in every degree, so some orbit has every non-zero vector.
        let mut cycle =
            (1..self.size()).map(orbit).find(|orbit| orbit.len() == self.size() - 1).unwrap_or_default();
        cycle.truncate((self.size() - 1) / (self.order() - 1));
        cycle
    }
}

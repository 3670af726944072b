//! Small finite fields, by tables of logarithms.

use crate::code::{Alphabet, CodeError, Letter};

/// GF(p^l). An element's base-p digits are its coefficients as a polynomial in the generator x.
///
/// The modulus is the first primitive one when x^l = r(x) is tried for r = 1, 2, 3 and so on.
/// The stored format depends on that choice.
#[derive(Debug, Clone)]
pub(crate) struct Field {
    additive: Alphabet,
    powers: Vec<Letter>,
    logarithms: Vec<usize>,
}

impl Field {
    pub fn new(order: usize) -> Result<Self, CodeError> {
        CodeError::check("the order of the field", order, 2..=Alphabet::MAX_SIZE)?;
        let no_field =
            || CodeError::Impossible(format!("no field has {order} elements: that is not a prime power"));
        let prime = (2..=order).find(|&divisor| order.is_multiple_of(divisor)).ok_or_else(no_field)?;
        let additive = Alphabet::new(prime, order.ilog(prime) as usize)?;
        if additive.size() != order {
            return Err(no_field());
        }
        let powers = (1..order as Letter)
            .find_map(|remainder| powers_of_x(additive, remainder))
            .ok_or_else(no_field)?;
        let mut logarithms = vec![0; order];
        for (exponent, &power) in powers.iter().enumerate() {
            logarithms[usize::from(power)] = exponent;
        }
        Ok(Self { additive, powers, logarithms })
    }

    /// The field as a vector space over F_p.
    pub fn additive(&self) -> Alphabet {
        self.additive
    }

    pub fn add(&self, first: Letter, second: Letter) -> Letter {
        self.additive.add(first, second)
    }

    pub fn multiply(&self, first: Letter, second: Letter) -> Letter {
        if first == 0 || second == 0 {
            return 0;
        }
        self.power(self.logarithm(first) + self.logarithm(second))
    }

    /// `base` to the power `exponent`, where 0^0 is 1.
    pub fn raise(&self, base: Letter, exponent: usize) -> Letter {
        if base == 0 { Letter::from(exponent == 0) } else { self.power(self.logarithm(base) * exponent) }
    }

    /// The generator raised to `exponent`.
    pub fn power(&self, exponent: usize) -> Letter {
        self.powers[exponent % self.powers.len()]
    }

    /// The inverse of [`Self::power`], for a non-zero element.
    pub fn logarithm(&self, element: Letter) -> usize {
        self.logarithms[usize::from(element)]
    }
}

/// The powers of x where x^l = `remainder`, if they run through every non-zero element.
fn powers_of_x(space: Alphabet, remainder: Letter) -> Option<Vec<Letter>> {
    let top_place = space.size() / space.prime();
    let times_x = |element: Letter| {
        let (carry, rest) = (usize::from(element) / top_place, usize::from(element) % top_place);
        let reduced = space.join(space.split(remainder).map(|digit| digit * carry));
        space.add((rest * space.prime()) as Letter, reduced)
    };
    let mut powers = vec![1];
    for _ in 1..space.size() {
        match times_x(powers[powers.len() - 1]) {
            1 => break,
            next => powers.push(next),
        }
    }
    (powers.len() == space.size() - 1).then_some(powers)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn multiplication_distributes_over_addition() {
        for order in [2, 3, 4, 7, 8, 9, 16, 25] {
            let field = Field::new(order).unwrap();
            let elements = 0..order as Letter;
            for a in elements.clone() {
                for b in elements.clone() {
                    for c in elements.clone() {
                        let sum = field.add(field.multiply(a, b), field.multiply(a, c));
                        assert_eq!(field.multiply(a, field.add(b, c)), sum);
                    }
                }
            }
        }
    }

    #[test]
    fn moduli_are_the_documented_ones() {
        for (degree, remainder) in [(3, 0x03), (4, 0x03), (5, 0x05), (6, 0x03), (8, 0x1d), (10, 0x09)] {
            assert_eq!(Field::new(1 << degree).unwrap().power(degree), remainder);
        }
        assert!(Field::new(12).is_err());
    }
}

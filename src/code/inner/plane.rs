//! The service's inner codes: affine planes without their origin.

use serde::{Deserialize, Serialize};

use super::LineCode;
use crate::code::CodeError;
use crate::code::algebra::Field;

/// The paper's A*(1, 2, h) punctured at the origin, with one check for each line that misses it.
///
/// Puncturing takes the all-ones vector out of the dual code. With it, the checks of the graph's
/// two sides would be dependent, and the fast encoder would have no solution.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "service", derive(utoipa::ToSchema, clap::ValueEnum))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Plane {
    /// Length 63, dimension 37, distance 9.
    Ag8,
    /// Length 255, dimension 175, distance 17.
    #[default]
    Ag16,
    /// Length 1023, dimension 781, distance 33.
    Ag32,
}

impl Plane {
    /// h, the number of points on a line.
    pub fn order(self) -> usize {
        match self {
            Self::Ag8 => 8,
            Self::Ag16 => 16,
            Self::Ag32 => 32,
        }
    }

    /// Builds the code.
    ///
    /// The plane is taken as GF(h²), and point `i` is the i-th power of its generator α.
    /// Multiplying by α maps lines to lines, so the code is cyclic: any run of consecutive points
    /// as long as the redundancy can serve as parity.
    ///
    /// # Errors
    ///
    /// Never for these planes. The result is that of [`LineCode::new`].
    pub fn code(self) -> Result<LineCode, CodeError> {
        let order = self.order();
        let length = order * order - 1;
        let field = Field::new(order * order)?;
        // The line 1 + tα, for t = 0 and for each t = α^((h + 1) j) of the subfield GF(h).
        let steps = (0..order - 1).map(|j| field.power((order + 1) * j + 1));
        let first: Vec<usize> = steps.chain([0]).map(|step| field.logarithm(field.add(1, step))).collect();
        let shifted = |shift: usize| first.iter().map(|point| (point + shift) % length).collect();
        LineCode::new(&format!("ag{order}"), length, (0..length).map(shifted).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::InnerCode;

    #[test]
    fn parameters_are_the_known_ones() {
        for (plane, expected) in [
            (Plane::Ag8, [63, 37, 9, 7, 56]),
            (Plane::Ag16, [255, 175, 17, 15, 240]),
            (Plane::Ag32, [1023, 781, 33, 31, 992]),
        ] {
            let code = plane.code().unwrap();
            let dimension = code.length() - code.redundancy();
            assert_eq!(
                [code.length(), dimension, code.distance(), code.queries(), code.smoothness()],
                expected
            );
        }
    }
}

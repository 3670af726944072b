//! The service's inner codes: affine planes without their origin, and array codes.

use serde::{Deserialize, Serialize};

use super::{ArrayShape, LineCode};
use crate::code::CodeError;
use crate::code::algebra::Field;

/// An inner code of the service, whose checks are lines in a plane.
///
/// `Ag8` to `Ag32` are the paper's A*(1, 2, h) punctured at the origin, with one check for each line
/// that misses it. Puncturing takes the all-ones vector out of the dual code. With it, the checks of the graph's
/// two sides would be dependent, and the fast encoder would have no solution.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "service", derive(clap::ValueEnum))]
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
    /// A few slopes of lines that fit the devices, for the rate and the tolerance of Reed-Solomon.
    #[cfg_attr(feature = "service", value(skip))]
    Array(ArrayShape),
}

/// Requests name only the affine planes, and ask for an array code by its parity.
#[cfg(feature = "service")]
impl utoipa::PartialSchema for Plane {
    fn schema() -> utoipa::openapi::RefOr<utoipa::openapi::Schema> {
        utoipa::openapi::ObjectBuilder::new()
            .schema_type(utoipa::openapi::Type::String)
            .description(Some("An affine plane of 8, 16 or 32 points a line."))
            .enum_values(Some(["ag8", "ag16", "ag32"]))
            .into()
    }
}

#[cfg(feature = "service")]
impl utoipa::ToSchema for Plane {}

impl Plane {
    /// h, the most points on a line.
    pub fn order(self) -> usize {
        match self {
            Self::Ag8 => 8,
            Self::Ag16 => 16,
            Self::Ag32 => 32,
            Self::Array(shape) => shape.width(),
        }
    }

    /// The shape, if this is an array code.
    pub fn as_array(self) -> Option<ArrayShape> {
        match self {
            Self::Array(shape) => Some(shape),
            Self::Ag8 | Self::Ag16 | Self::Ag32 => None,
        }
    }

    /// Builds the code.
    ///
    /// An affine plane is taken as GF(h²), and point `i` is the i-th power of its generator α.
    /// Multiplying by α maps lines to lines, so the code is cyclic: any run of consecutive points
    /// as long as the redundancy can serve as parity.
    ///
    /// # Errors
    ///
    /// Never for these planes. The result is that of [`LineCode::new`].
    pub fn code(self) -> Result<LineCode, CodeError> {
        if let Self::Array(shape) = self {
            return Ok(shape.code());
        }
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

//! Array codes: inner codes whose lines fit the devices. All that they fix is part of the stored format.
//!
//! The points form a grid of *strips*, each of 16 points, within the plane over the integers mod 17.
//! A line has at most one point in each strip, and a device holds whole strips. A left vertex has
//! lines of t slopes, and a right vertex sees the grid mirrored and so has t others. Between them
//! they determine any 2t strips.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::LineCode;
use crate::code::CodeError;

const MODULUS: usize = 17;

/// How many of an array code's strips hold the message, and how many hold parity.
///
/// ```
/// use tannery::code::{ArrayShape, CodeSpec, Plane, Sharding, StoredCode};
///
/// let shape = ArrayShape::for_devices(8, 2)?;
/// assert_eq!((shape.data(), shape.parity()), (12, 4));
/// let code = StoredCode::get(CodeSpec { inner: Plane::Array(shape), vertices: 32, ..CodeSpec::default() })?;
/// assert_eq!(code.info().rate, 6.0 / 8.0);
/// assert_eq!(Sharding::new(code, 8)?.losses_tolerated(), 2);
/// # Ok::<(), tannery::code::CodeError>(())
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct ArrayShape {
    data: u8,
    parity: u8,
}

impl ArrayShape {
    /// The points in a strip.
    pub const STRIP: usize = MODULUS - 1;

    /// The most strips that a grid may have.
    pub const MAX_WIDTH: usize = MODULUS - 1;

    /// With fewer, the largest graphs would fall apart.
    const MIN_WIDTH: usize = 9;

    /// The shape with these numbers of strips.
    ///
    /// # Errors
    ///
    /// Unless the parity is even and from 2 to 14, and there are 9 to 16 strips with some for data.
    pub fn new(data: usize, parity: usize) -> Result<Self, CodeError> {
        CodeError::check("the number of parity strips", parity, 2..=Self::MAX_WIDTH - 2)?;
        let least_data = Self::MIN_WIDTH.saturating_sub(parity).max(1);
        CodeError::check("the number of data strips", data, least_data..=Self::MAX_WIDTH - parity)?;
        if !parity.is_multiple_of(2) {
            return Err(CodeError::Impossible(format!(
                "the number of parity strips is {parity}, but must be even"
            )));
        }
        Ok(Self { data: data as u8, parity: parity as u8 })
    }

    /// The shape that spreads evenly over `devices`, of which any `parity` may be lost.
    ///
    /// # Errors
    ///
    /// Unless there are 2 to 16 devices, and the parity is at least 1 and less than their number.
    /// With more than 8 devices it must be even. The error names the nearest that can be built.
    pub fn for_devices(devices: usize, parity: usize) -> Result<Self, CodeError> {
        if devices < 2 {
            return Err(CodeError::Impossible(format!(
                "a parity needs at least 2 devices, but there is only {devices}"
            )));
        }
        CodeError::check("the number of devices", devices, 2..=Self::MAX_WIDTH)?;
        Self::fitting(devices, parity).ok_or_else(|| {
            let is_possible = |&other: &usize| Self::fitting(devices, other).is_some();
            let below = (1..parity.min(devices)).rfind(is_possible);
            let above = (parity..devices).find(is_possible);
            let named = |other: usize| format!("parity {other} ({}+{other})", devices - other);
            let nearest: Vec<String> = below.into_iter().chain(above).map(named).collect();
            let rule = match (1..devices).contains(&parity) {
                true => "with more than 8 devices it must be even",
                false => "it must be at least 1, and less than the number of devices",
            };
            CodeError::Impossible(format!(
                "parity {parity} cannot be built on {devices} devices: {rule}. The nearest {} {}",
                if nearest.len() == 1 { "is" } else { "are" },
                nearest.join(" and "),
            ))
        })
    }

    fn fitting(devices: usize, parity: usize) -> Option<Self> {
        let strips_each = match devices {
            2 => 8,
            3 | 4 => 4,
            5 if parity.is_multiple_of(2) => 3,
            5..=8 => 2,
            _ => 1,
        };
        Self::new(devices.checked_sub(parity)? * strips_each, parity * strips_each).ok()
    }

    /// The strips that hold the message.
    pub fn data(self) -> usize {
        self.data.into()
    }

    /// The strips that hold parity, which is also how many may be lost.
    pub fn parity(self) -> usize {
        self.parity.into()
    }

    /// w, the number of strips.
    pub fn width(self) -> usize {
        self.data() + self.parity()
    }

    /// t, the number of slopes at a vertex.
    pub fn slopes(self) -> usize {
        self.parity() / 2
    }

    /// How many strips each of this many shards holds, if both data and parity fill whole shards.
    pub(crate) fn strips_per_shard(self, shards: usize) -> Option<usize> {
        let strips = self.width().checked_div(shards)?;
        (strips * shards == self.width() && self.parity().is_multiple_of(strips)).then_some(strips)
    }

    /// The point that a right vertex sees where a left one sees `point`, and the other way round.
    pub(crate) fn mirror(point: usize) -> usize {
        point ^ (Self::STRIP - 1)
    }

    /// The point (i, y) has the number 16(i − 1) + (y − 1). The lines are y = s·i + b, for the odd
    /// slopes s below 2t and then b from 1 to 16, without their points at y = 0.
    pub(super) fn code(self) -> LineCode {
        let line = |slope: usize, intercept: usize| {
            let point = |strip: usize| {
                let height = (slope * strip + intercept) % MODULUS;
                Some(Self::STRIP * (strip - 1) + height.checked_sub(1)?)
            };
            (1..=self.width()).filter_map(point).collect()
        };
        let slopes = (1..self.parity()).step_by(2);
        let lines = slopes.flat_map(|slope| (1..MODULUS).map(move |intercept| line(slope, intercept)));
        LineCode::sparse(&format!("array{self}"), self.width() * Self::STRIP, lines.collect())
    }
}

impl fmt::Display for ArrayShape {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}+{}", self.data, self.parity)
    }
}

impl FromStr for ArrayShape {
    type Err = CodeError;

    fn from_str(text: &str) -> Result<Self, CodeError> {
        let parse = |(data, parity): (&str, &str)| Some(Self::new(data.parse().ok()?, parity.parse().ok()?));
        text.split_once('+').and_then(parse).unwrap_or_else(|| {
            Err(CodeError::Impossible(format!("{text:?} is not the shape of an array code, such as 12+4")))
        })
    }
}

impl TryFrom<String> for ArrayShape {
    type Error = CodeError;

    fn try_from(text: String) -> Result<Self, CodeError> {
        text.parse()
    }
}

impl From<ArrayShape> for String {
    fn from(shape: ArrayShape) -> Self {
        shape.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_count_of_devices_has_the_rate_of_reed_solomon_or_is_refused() {
        for devices in 2..=16 {
            for parity in 0..=20 {
                let shape = ArrayShape::for_devices(devices, parity);
                let exists = (1..devices).contains(&parity) && (devices <= 8 || parity % 2 == 0);
                assert_eq!(shape.is_ok(), exists, "{parity} of {devices}");
                if let Ok(shape) = shape {
                    assert_eq!(shape.parity(), parity * shape.strips_per_shard(devices).unwrap());
                    assert_eq!(shape.to_string().parse(), Ok(shape));
                }
            }
        }
    }

    #[test]
    fn a_refusal_names_the_nearest_shapes() {
        let refusal = |devices, parity| ArrayShape::for_devices(devices, parity).unwrap_err().to_string();
        assert!(refusal(16, 3).ends_with("even. The nearest are parity 2 (14+2) and parity 4 (12+4)"));
        assert!(refusal(16, 1).ends_with("The nearest is parity 2 (14+2)"));
        assert!(refusal(4, usize::MAX).ends_with("devices. The nearest is parity 3 (1+3)"));
        assert!(refusal(4, 0).ends_with("The nearest is parity 1 (3+1)"));
        assert!(refusal(1, 1).contains("at least 2 devices"));
    }
}

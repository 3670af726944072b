//! The file by which a device says what it is.
//!
//! A device is known by its marker, not by its place in the configuration. So swapped paths do no
//! harm, and a location without a marker, such as an empty mount point, is never written to.

use std::io;

use serde::{Deserialize, Serialize};

use super::Device;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Marker {
    pub store: String,
    pub device: usize,
}

/// What was found at a location when its marker was last looked for.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Sighting {
    Marked(Marker),
    /// The location answered that it has no marker.
    Unmarked,
    Garbled,
    /// The location did not answer, so anything may be there.
    Unreachable(String),
}

impl Sighting {
    pub(super) fn at(device: &dyn Device) -> Self {
        match device.read_marker() {
            Ok(Some(bytes)) => serde_json::from_slice(&bytes).map_or(Self::Garbled, Self::Marked),
            Ok(None) => Self::Unmarked,
            Err(error) => Self::Unreachable(error.to_string()),
        }
    }

    pub fn marker(&self) -> Option<&Marker> {
        match self {
            Self::Marked(marker) => Some(marker),
            _ => None,
        }
    }

    /// Why this, seen at `location`, is not the device that is `expected` there.
    pub(super) fn explain(&self, location: &str, expected: &Marker) -> String {
        let remedy = format!("restore its mount, or run `tannery devices replace {}`", expected.device);
        match self {
            Self::Unmarked => format!("{location} has no device marker; {remedy}"),
            Self::Garbled => format!("{location} has a damaged device marker; {remedy}"),
            Self::Marked(marker) if marker.store != expected.store => {
                format!("{location} belongs to another store")
            }
            Self::Marked(marker) => {
                format!("no location has its marker; {location} holds device {}", marker.device)
            }
            Self::Unreachable(cause) => format!("{location} cannot be reached: {cause}"),
        }
    }
}

impl Marker {
    pub(super) fn write_to(&self, device: &dyn Device) -> io::Result<()> {
        device.write_marker(&serde_json::to_vec(self)?).map_err(|error| {
            io::Error::new(error.kind(), format!("cannot prepare {}: {error}", device.location()))
        })
    }
}

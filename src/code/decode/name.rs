//! The decoders by name, as the API and the command line spell them.

use serde::{Deserialize, Serialize};

use super::Decoder;
use super::paper::Depths;

/// A local decoder.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "service", derive(utoipa::ToSchema, clap::ValueEnum))]
#[serde(rename_all = "lowercase")]
pub enum DecoderName {
    /// Decodes until a hash in the catalog agrees, so it is never wrong
    #[default]
    Verified,
    /// Corrects silent errors by the code alone, reading as much as the damage demands
    Adaptive,
    /// Believes any symbol whose checksum holds
    Checksum,
    /// The paper's Algorithms 1 to 3
    Paper,
    /// Returns what is stored, to show the damage
    None,
}

impl DecoderName {
    pub const ALL: [Self; 5] = [Self::Verified, Self::Adaptive, Self::Checksum, Self::Paper, Self::None];

    pub fn as_str(self) -> &'static str {
        ["verified", "adaptive", "checksum", "paper", "none"][self as usize]
    }

    pub fn decoder(self, depths: Depths) -> Decoder {
        match self {
            Self::Verified => Decoder::Verified,
            Self::Adaptive => Decoder::Adaptive,
            Self::Checksum => Decoder::Checksum,
            Self::Paper => Decoder::Paper(depths),
            Self::None => Decoder::None,
        }
    }
}

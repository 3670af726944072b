//! The name by which a device knows a shard.

use std::fmt;
use std::str::FromStr;

use ring::rand::SystemRandom;
use serde::{Deserialize, Serialize};

/// The random name of a blob, and so of its shards.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Version(pub u128);

impl Version {
    /// Versions serve as nonces, so they come straight from the system. A generator inside the process
    /// would repeat itself in each clone of a running machine.
    pub fn random() -> Self {
        let bytes = ring::rand::generate(&SystemRandom::new()).expect("the system has a random generator");
        Self(u128::from_le_bytes(bytes.expose()))
    }
}

impl fmt::Display for Version {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:032x}", self.0)
    }
}

impl FromStr for Version {
    type Err = hex::FromHexError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        hex::FromHex::from_hex(text).map(|bytes| Self(u128::from_be_bytes(bytes)))
    }
}

impl TryFrom<String> for Version {
    type Error = hex::FromHexError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Version> for String {
    fn from(version: Version) -> Self {
        version.to_string()
    }
}

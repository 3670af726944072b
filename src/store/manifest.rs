//! What the catalog and every shard know about one version of a message.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::code::{GraphKind, Plane};

/// The BLAKE3 hash of one chunk of a message.
pub type ChunkHash = [u8; blake3::OUT_LEN];

/// Fixed when the version is written. Its JSON is part of the stored format.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    pub id: MessageId,
    pub version: Version,
    /// Microseconds since 1970.
    pub created: u64,
    pub size: u64,
    pub blake3: String,
    pub inner: Plane,
    pub graph: GraphKind,
    pub symbol_size: usize,
    pub runs: Vec<Run>,
    /// The device that holds each shard.
    pub devices: Vec<usize>,
    /// How many shards may be lost, whichever they are.
    pub tolerance: usize,
}

impl Manifest {
    pub fn to_json(&self) -> String {
        // Only maps with unusual keys and custom serializers can fail, and there are none here.
        serde_json::to_string(self).unwrap_or_default()
    }

    #[cfg(test)]
    pub fn example(id: &str, version: Version) -> Self {
        Self {
            id: MessageId(id.into()),
            version,
            created: 1_700_000_000_000_000,
            size: 5,
            blake3: blake3::hash(b"hello").to_string(),
            inner: Plane::Ag16,
            graph: GraphKind::Ramanujan,
            symbol_size: 1,
            runs: vec![Run { vertices: 32, codewords: 1 }],
            devices: (0..16).collect(),
            tolerance: 5,
        }
    }
}

/// Consecutive codewords of one size.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    pub vertices: usize,
    pub codewords: usize,
}

/// The user's name for a message. It is data only, and never becomes part of a path.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct MessageId(String);

impl MessageId {
    pub const MAX_BYTES: usize = 1024;

    pub fn random() -> Self {
        Self(format!("{:020x}", rand::random::<u128>() >> 48))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for MessageId {
    type Error = String;

    fn try_from(id: String) -> Result<Self, String> {
        if id.is_empty() || id.len() > Self::MAX_BYTES {
            return Err(format!("an id has 1 to {} bytes, but this one has {}", Self::MAX_BYTES, id.len()));
        }
        if id.chars().any(char::is_control) {
            return Err("an id may not contain control characters".into());
        }
        if id == "." || id == ".." {
            return Err(format!(
                "{id:?} cannot be an id, because clients remove it from URLs; choose another"
            ));
        }
        Ok(Self(id))
    }
}

impl FromStr for MessageId {
    type Err = String;

    fn from_str(id: &str) -> Result<Self, String> {
        id.to_owned().try_into()
    }
}

/// Quoted and escaped, so that it is safe in logs and unambiguous in errors.
impl fmt::Display for MessageId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:?}", self.0)
    }
}

/// The random name of one write of a message, and of its shards.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Version(pub u128);

impl Version {
    pub fn random() -> Self {
        Self(rand::random())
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

/// Some of a version's shards, one bit for each.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct ShardSet(pub u16);

impl ShardSet {
    pub fn contains(self, shard: usize) -> bool {
        self.0 >> shard & 1 == 1
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl FromIterator<usize> for ShardSet {
    fn from_iter<I: IntoIterator<Item = usize>>(shards: I) -> Self {
        Self(shards.into_iter().fold(0, |set, shard| set | 1 << shard))
    }
}

//! What the catalog and every shard know about one version of a message.

use serde::{Deserialize, Serialize};

use crate::code::{GraphKind, Plane};
use crate::device::Version;
use crate::id::MessageId;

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
            id: id.parse().unwrap(),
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

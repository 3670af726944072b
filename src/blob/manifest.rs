//! What the catalog and every shard know about a blob.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{KeyId, Owner};
use crate::attributes::{Attributes, is_default};
use crate::code::{GraphKind, Plane};
use crate::name::{BlobName, UploadId};

/// No pack or journal is larger, so a forged manifest cannot exhaust memory.
pub const MAX_SHARED_BYTES: u64 = 64 << 20;

/// The hashes of the largest blob fit into a segment.
const MAX_SEGMENT_BYTES: u64 = 256 << 20;

/// The BLAKE3 hash of one chunk of a message.
pub type ChunkHash = [u8; blake3::OUT_LEN];

/// What a protocol keeps with a message, such as its content type.
pub type Metadata = BTreeMap<String, String>;

/// Fixed when the blob is written. Its JSON is part of the stored format.
///
/// The owner, the sequence, the metadata, the role and the epoch are carried for the catalog, and mean nothing here.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    #[serde(rename = "id")]
    pub owner: Owner,
    #[serde(rename = "version")]
    pub name: BlobName,
    /// Microseconds since 1970.
    pub created: u64,
    pub size: u64,
    pub blake3: String,
    pub inner: Plane,
    pub graph: GraphKind,
    /// That of its first codeword.
    pub symbol_size: usize,
    pub runs: Vec<Run>,
    /// The device that holds each shard.
    pub devices: Vec<usize>,
    /// How many lost shards its writer could have recovered. Nothing depends on it.
    pub tolerance: usize,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sequence: Option<u64>,
    #[serde(default, skip_serializing_if = "Metadata::is_empty")]
    pub metadata: Metadata,
    /// The key that seals it, which makes it format 2.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<KeyId>,
    /// What it is, if it is not a whole message.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub role: Option<Role>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub chosen: Chosen,
    /// If it was written to take the place of another blob, whose bytes and other fields it has.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lineage: Option<Lineage>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub attributes: Attributes,
    /// The store's epoch when it was announced. It is 0 if the store had no log.
    #[serde(default, skip_serializing_if = "is_default")]
    pub epoch: u64,
    /// Whether its writer may have been answered before the log had a record of it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub plain: bool,
}

/// What a blob's writer chose against the settings. A migration leaves that alone.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Chosen {
    pub code: bool,
    pub unsealed: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lineage {
    /// The blob that the bytes were first written as.
    pub origin: BlobName,
    /// How often they have moved since.
    pub generation: u32,
    /// That of the origin, if it is not this blob's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub symbol_size: Option<usize>,
}

/// What a blob is, if it is not one whole message.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// Some of the bytes of an upload. It is part of a message only if an index says so.
    Part { upload: UploadId, number: u32 },
    /// An empty blob, which has the message's sequence and metadata, and lists its parts in order.
    Index {
        upload: UploadId,
        parts: Vec<BlobName>,
        /// Under a sealed index: the parts that came before there was a key. No other may be unsealed.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        unsealed: Vec<BlobName>,
    },
    /// The bytes of some small messages, and from the offset `directory` on, their list.
    Pack { directory: u64, members: u64 },
    /// What format 4 had in place of the log.
    Journal,
    /// A piece of the log.
    Segment {
        previous: Option<Link>,
        /// The segment with which the latest complete checkpoint began, and so a replay may.
        checkpoint: Option<BlobName>,
    },
}

/// Names a segment, and vouches for its bytes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    pub segment: BlobName,
    pub blake3: String,
}

impl Manifest {
    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("a manifest has only text and numbers")
    }

    /// What names and indexes know it by, however often it has moved.
    pub fn origin(&self) -> BlobName {
        self.lineage.map_or(self.name, |lineage| lineage.origin)
    }

    /// The size of symbol that users know its bytes by, however often they have moved.
    pub fn first_symbol_size(&self) -> usize {
        self.lineage.and_then(|lineage| lineage.symbol_size).unwrap_or(self.symbol_size)
    }

    /// Whether it has format 5.
    pub fn is_paged(&self) -> bool {
        self.runs.iter().any(|run| run.page.is_some())
    }

    pub fn is_pack(&self) -> bool {
        matches!(self.role, Some(Role::Pack { .. }))
    }

    /// The upload that it is a part or the index of.
    pub fn upload(&self) -> Option<UploadId> {
        match self.role.as_ref()? {
            Role::Part { upload, .. } | Role::Index { upload, .. } => Some(*upload),
            Role::Pack { .. } | Role::Journal | Role::Segment { .. } => None,
        }
    }

    pub(super) fn has_fitting_role(&self) -> bool {
        match (&self.role, &self.owner) {
            (&Some(Role::Pack { directory, members }), Owner::Members) => {
                self.size <= MAX_SHARED_BYTES && directory < self.size && members > 0
            }
            (Some(Role::Journal), Owner::Journal) => self.size <= MAX_SHARED_BYTES,
            (Some(Role::Segment { previous, .. }), Owner::Log) => {
                self.size <= MAX_SEGMENT_BYTES
                    && self.name.segment_number().is_some()
                    && previous.as_ref().is_none_or(|previous| previous.segment < self.name)
            }
            (None | Some(Role::Part { .. } | Role::Index { .. }), Owner::Message(_)) => true,
            _ => false,
        }
    }

    pub fn generation(&self) -> u32 {
        self.lineage.map_or(0, |lineage| lineage.generation)
    }

    /// Of two versions of one message, the later has the greater. Release 0.1 went by the clock.
    pub fn sequence(&self) -> u64 {
        self.sequence.unwrap_or(self.created)
    }

    #[cfg(test)]
    pub fn example(id: &str, name: BlobName) -> Self {
        Self {
            owner: Owner::Message(id.parse().unwrap()),
            name,
            created: 1_700_000_000_000_000,
            size: 5,
            blake3: blake3::hash(b"hello").to_string(),
            inner: Plane::Ag16,
            graph: GraphKind::Ramanujan,
            symbol_size: 1,
            runs: vec![Run::new(32, 1)],
            devices: (0..16).collect(),
            tolerance: 5,
            sequence: None,
            metadata: Metadata::new(),
            key: None,
            role: None,
            chosen: Chosen::default(),
            lineage: None,
            attributes: Attributes::default(),
            epoch: 0,
            plain: false,
        }
    }
}

/// Consecutive codewords of one size.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    pub vertices: usize,
    pub codewords: usize,
    /// In format 5: how many symbols a record has.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub page: Option<usize>,
    /// In format 5: the size of its symbols, if that is not the manifest's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub symbol_size: Option<usize>,
}

#[cfg(test)]
impl Run {
    pub fn new(vertices: usize, codewords: usize) -> Self {
        Self { vertices, codewords, page: None, symbol_size: None }
    }
}

/// Some of a blob's shards, one bit for each.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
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

    pub fn iter(self) -> impl Iterator<Item = usize> {
        (0..u16::BITS as usize).filter(move |&shard| self.contains(shard))
    }

    pub fn insert(&mut self, shard: usize) {
        self.0 |= 1 << shard;
    }

    pub fn within(self, other: Self) -> Self {
        Self(self.0 & other.0)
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

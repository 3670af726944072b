//! A blob in each of its states.

use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::profile::{BlobProfile, Damage};
use crate::blob::{ChunkHash, Manifest, Owner};
use crate::code::VertexHashes;
use crate::name::BlobName;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BlobState {
    /// Announced by its writer, before any shard of it exists.
    Writing,
    /// An extent or an unfinished upload refers to it, or it is a segment that a replay would need.
    Live,
    /// Replaced, deleted, purged or given up by its writer. Its shards go once the log says so.
    Retired,
    /// Retired, and gone from all devices but some that could not be reached.
    Lingering,
    /// Gone from all devices, and not yet behind the horizon.
    Collected,
    /// It has shards, and nothing says that they may go.
    Stray(StrayReason),
}

/// Why a version is unaccounted for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
#[schema(as = UnaccountedReason)]
pub enum StrayReason {
    /// It is complete, and its write was cut off before it was answered.
    Unacknowledged,
    /// It is complete, and is older than the log, which does not list it.
    Unknown,
    /// Its message has a later version.
    Superseded,
    /// Too few of its shards can be found to read it.
    Incomplete,
    /// Its key is missing, its format is newer, its trailers are lost, or its devices failed to answer.
    Unreadable,
}

/// A live blob.
#[derive(Debug, Clone, PartialEq)]
pub struct BlobEntry {
    pub manifest: Manifest,
    pub stored_bytes: u64,
    pub damage: Damage,
}

/// A blob whose shards are durable.
#[derive(Debug, Clone)]
pub struct NewBlob {
    pub entry: BlobEntry,
    pub hashes: Vec<ChunkHash>,
    pub vertex_hashes: HeldHashes,
}

/// The hashes of a new blob's latest codewords, which wait for its commit.
#[derive(Debug, Clone, Default)]
pub struct HeldHashes {
    pub(in crate::catalog) first: usize,
    pub(in crate::catalog) codewords: Vec<VertexHashes>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stray {
    #[serde(rename = "blob")]
    pub name: BlobName,
    pub reason: StrayReason,
    pub owner: Option<Owner>,
    pub sequence: u64,
    /// Whether it was written for a version with an id of its own.
    pub is_kept: bool,
    pub stored_bytes: u64,
    pub predates_log: bool,
    /// When it got this reason, by [`crate::catalog::Clock::Grace`].
    #[serde(skip)]
    pub found_at: Duration,
}

/// A blob in any state.
#[derive(Debug, Clone)]
pub struct BlobRow {
    pub name: BlobName,
    pub state: BlobState,
    pub keep_until: i64,
    /// Whether it was written before the store had its log.
    pub predates_log: bool,
    /// Only while it is live.
    pub entry: Option<BlobEntry>,
}

impl StrayReason {
    const ALL: [Self; 5] =
        [Self::Unacknowledged, Self::Unknown, Self::Superseded, Self::Incomplete, Self::Unreadable];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Unacknowledged => "unacknowledged",
            Self::Unknown => "unknown",
            Self::Superseded => "superseded",
            Self::Incomplete => "incomplete",
            Self::Unreadable => "unreadable",
        }
    }
}

impl BlobState {
    /// Whether nothing has been decided about it.
    pub(in crate::catalog) fn is_open(self) -> bool {
        matches!(self, Self::Writing | Self::Stray(_))
    }

    pub(in crate::catalog) fn as_str(self) -> &'static str {
        match self {
            Self::Writing => "writing",
            Self::Live => "live",
            Self::Retired => "retired",
            Self::Lingering => "lingering",
            Self::Collected => "collected",
            Self::Stray(reason) => reason.as_str(),
        }
    }
}

impl FromStr for BlobState {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        let mut states = [Self::Live, Self::Writing, Self::Retired, Self::Lingering, Self::Collected]
            .into_iter()
            .chain(StrayReason::ALL.map(Self::Stray));
        states.find(|state| state.as_str() == text).ok_or_else(|| format!("{text:?} is no state"))
    }
}

impl BlobEntry {
    pub fn name(&self) -> BlobName {
        self.manifest.name
    }

    pub fn profile(&self) -> BlobProfile {
        BlobProfile::new(&self.manifest, self.damage)
    }
}

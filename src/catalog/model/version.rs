//! A version of a message, and an upload that is to become one.

use std::ops::Range;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::blob::BlobEntry;
use crate::attributes::{Attributes, is_default};
use crate::blob::pack::Member;
use crate::blob::{Manifest, Metadata, Role};
use crate::id::MessageId;
use crate::name::{UploadId, VersionId};

/// How far the clocks of two front ends may differ, or one may be corrected, without the dates of versions moving on.
const LONGEST_WAIT_SECONDS: u64 = 60;

/// One of a name's versions.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Which {
    #[default]
    Current,
    /// The one that was written without versioning.
    Null,
    Exactly(VersionId),
}

/// What is known of a message without looking at its blobs. Its JSON is part of the log's format.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Head {
    pub id: MessageId,
    pub version: VersionId,
    pub sequence: u64,
    pub size: u64,
    pub blake3: String,
    /// Microseconds since 1970, by the writer's clock.
    pub created: u64,
    /// Seconds since 1970. It does not go back when the clock does.
    pub modified: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub metadata: Metadata,
    #[serde(default, skip_serializing_if = "is_default")]
    pub attributes: Attributes,
    /// Whether it only says that the name was deleted.
    #[serde(default, rename = "marker", skip_serializing_if = "is_default")]
    pub is_marker: bool,
    /// Only a member of a pack has one that is not its blob's.
    #[serde(default, skip_serializing_if = "is_default")]
    pub symbol_size: Option<usize>,
    /// The upload whose parts are its extents, or were those of its source.
    #[serde(default, skip_serializing_if = "is_default")]
    pub upload: Option<UploadId>,
}

/// A version of a message.
#[derive(Debug, Clone, PartialEq)]
pub struct Entry {
    pub head: Head,
    /// In the order of their bytes. Only a delete marker has none. If the message came in parts before there was
    /// a log, the last is its index.
    pub extents: Vec<ExtentEntry>,
}

/// Some bytes of a blob.
#[derive(Debug, Clone, PartialEq)]
pub struct ExtentEntry {
    pub blob: BlobEntry,
    pub bytes: Range<u64>,
}

/// An upload that has begun, and is neither complete nor given up. Its JSON is part of the log's format.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PendingUpload {
    pub name: UploadId,
    pub id: MessageId,
    /// Seconds since 1970.
    pub created: u64,
    /// Whether it began on a server with a key, and so takes only sealed parts.
    #[serde(rename = "sealed")]
    pub is_sealed: bool,
    pub metadata: Metadata,
    pub attributes: Attributes,
    /// The size of its parts.
    #[serde(skip)]
    pub bytes: u64,
}

/// As S3 writes a version id.
impl FromStr for Which {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        match text {
            "null" => Ok(Self::Null),
            _ => text.parse().map(Self::Exactly).map_err(|_| "a version id is null, or 32 hex digits".into()),
        }
    }
}

impl TryFrom<String> for Which {
    type Error = String;

    fn try_from(text: String) -> std::result::Result<Self, String> {
        text.parse()
    }
}

impl From<Which> for String {
    fn from(which: Which) -> Self {
        match which {
            Which::Current => Self::new(),
            Which::Null => "null".into(),
            Which::Exactly(version) => version.to_string(),
        }
    }
}

impl ExtentEntry {
    pub fn whole(blob: BlobEntry) -> Self {
        Self { bytes: 0..blob.manifest.size, blob }
    }

    /// Its blob's size on the devices, or its share of that.
    pub fn stored_bytes(&self) -> u64 {
        let BlobEntry { manifest, stored_bytes, .. } = &self.blob;
        let Some(Role::Pack { directory, members }) = manifest.role else { return *stored_bytes };
        let own = self.bytes.end - self.bytes.start + (manifest.size - directory) / members;
        stored_bytes * own / manifest.size
    }
}

impl Head {
    /// That of a message which is all of a blob.
    pub fn of(id: MessageId, blob: &Manifest) -> Self {
        Self {
            id,
            version: VersionId::of_origin(blob.origin()),
            sequence: blob.sequence(),
            size: blob.size,
            blake3: blob.blake3.clone(),
            created: blob.created,
            modified: blob.created / 1_000_000,
            metadata: blob.metadata.clone(),
            attributes: blob.attributes.clone(),
            is_marker: false,
            symbol_size: None,
            upload: None,
        }
    }

    /// The same with the bytes of these parts. Nobody has hashed those of several in one go, so their hash is
    /// that of the parts' hashes in hex, a hyphen, and their number.
    pub fn with_parts(self, parts: &[BlobEntry]) -> Self {
        let hashes: Vec<&str> = parts.iter().map(|part| part.manifest.blake3.as_str()).collect();
        let blake3 = match hashes[..] {
            [] => return self,
            [only] => only.to_owned(),
            _ => format!("{}-{}", blake3::hash(hashes.concat().as_bytes()), hashes.len()),
        };
        Self { blake3, size: parts.iter().map(|part| part.manifest.size).sum(), ..self }
    }

    pub fn of_member(member: &Member, pack: &Manifest) -> Self {
        Self {
            id: member.id.clone(),
            version: member.version,
            sequence: member.sequence,
            size: member.size,
            blake3: member.blake3.clone(),
            created: member.created,
            modified: member.created / 1_000_000,
            metadata: member.metadata.clone(),
            attributes: member.attributes.clone(),
            is_marker: false,
            symbol_size: Some(member.symbol_size.unwrap_or(pack.symbol_size)),
            upload: None,
        }
    }

    pub fn of_marker(id: MessageId, version: VersionId, created: u64, sequence: u64, is_kept: bool) -> Self {
        Self {
            id,
            version,
            sequence,
            size: 0,
            blake3: String::new(),
            created,
            modified: created / 1_000_000,
            metadata: Metadata::new(),
            attributes: Attributes { kept: is_kept, ..Attributes::default() },
            is_marker: true,
            symbol_size: None,
            upload: None,
        }
    }

    pub fn is_packed(&self) -> bool {
        self.symbol_size.is_some()
    }

    /// Its id, unless it is the null version.
    pub fn kept_id(&self) -> Option<String> {
        self.attributes.kept.then(|| self.version.to_string())
    }

    /// As S3 writes it.
    pub fn version_id(&self) -> String {
        self.kept_id().unwrap_or("null".into())
    }

    /// The same, placed after the version that it replaces, whatever the clocks say. It is `now` seconds since 1970.
    pub(in crate::catalog) fn after(self, before: Option<&Self>, now: u64) -> Self {
        let Some(before) = before else { return self };
        let next = before.modified + u64::from(self.created / 1_000_000 != before.created / 1_000_000);
        // Concurrent writes commit out of order, so their steps alone would run ahead. Only a clock that was set
        // back is not waited for.
        let was_set_back = before.modified > now + LONGEST_WAIT_SECONDS;
        let least = if was_set_back { next } else { next.min(now).max(before.modified) };
        Self { sequence: self.sequence.max(before.sequence + 1), modified: self.modified.max(least), ..self }
    }
}

//! What the log says. Its JSON is part of the stored format.

use serde::{Deserialize, Serialize};

use crate::blob::{Manifest, UploadId};
use crate::catalog::{Entry, Fact, Head, NewBlob, PendingUpload, Stray, VersionId};
use crate::device::BlobName;
use crate::id::MessageId;

/// An outcome: the whole new value of something, or its end. Stating one twice does no harm.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Record {
    /// The blob is live.
    Blob {
        manifest: Box<Manifest>,
        stored_bytes: u64,
        #[serde(with = "hex")]
        hashes: Vec<u8>,
    },
    Stray(Stray),
    Retired(BlobName),
    /// Whatever used the blob `old` now uses `new`.
    Succeeded {
        old: BlobName,
        new: BlobName,
    },
    Version {
        head: Box<Head>,
        /// The blob, the start and the length of each.
        extents: Vec<(BlobName, u64, u64)>,
    },
    Removed {
        id: MessageId,
        version: VersionId,
    },
    Upload(Box<PendingUpload>),
    Part {
        upload: UploadId,
        number: u32,
        blob: BlobName,
    },
    UploadEnded(UploadId),
    Fact(Fact),
    Setting {
        name: String,
        value: String,
    },
}

/// The records of one transaction.
#[derive(Debug, Deserialize)]
pub struct LoggedChange {
    pub id: i64,
    pub records: Vec<Record>,
}

#[derive(Debug, Deserialize)]
pub struct SegmentContents {
    /// In the order of their commits.
    pub changes: Vec<LoggedChange>,
    /// A page of a checkpoint, as of the moment after those.
    pub restated: Vec<Record>,
}

impl Record {
    pub(in crate::catalog) fn of_blob(blob: &NewBlob) -> Self {
        Self::Blob {
            manifest: blob.entry.manifest.clone().into(),
            stored_bytes: blob.entry.stored_bytes,
            hashes: blob.hashes.as_flattened().into(),
        }
    }

    pub(in crate::catalog) fn of_version(entry: &Entry) -> Self {
        let extents = entry
            .extents
            .iter()
            .map(|extent| (extent.blob.name(), extent.bytes.start, extent.bytes.end - extent.bytes.start));
        Self::Version { head: entry.head.clone().into(), extents: extents.collect() }
    }
}

//! The values that the catalog stores and the log states. Nothing here knows SQL.

mod blob;
mod profile;
mod version;

pub use blob::{BlobEntry, BlobRow, BlobState, HeldHashes, NewBlob, Stray, StrayReason};
pub use profile::{BlobProfile, Damage, Finding};
use serde::{Deserialize, Serialize};
pub use version::{Entry, ExtentEntry, Head, PendingUpload, Which};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Fact {
    pub key: String,
    /// It grows with each change.
    pub sequence: u64,
    pub value: String,
}

//! Reading the log from a cursor, for whoever keeps a copy of the store.

use serde::Serialize;
use utoipa::ToSchema;

use super::Accounting;
use super::evidence::{Contents, Depth, FoundBlob};
use crate::blob::Role;
use crate::catalog::Record;
use crate::device::BlobName;
use crate::service::{Result, ServiceError};

#[derive(Debug, Serialize, ToSchema)]
pub struct LogPage {
    /// In the order of their commits.
    pub changes: Vec<VersionChange>,
    /// The `after` for the next page. It is the same as before if there is nothing new.
    pub next: String,
}

/// A version has been written, amended or moved, or else removed.
#[derive(Debug, Serialize, ToSchema)]
pub struct VersionChange {
    pub id: String,
    pub version: String,
    pub removed: bool,
}

impl Accounting {
    /// A page is one segment. Without a cursor it is empty, and leads to whatever is logged from now on.
    pub async fn follow(&self, after: Option<BlobName>) -> Result<LogPage> {
        let head = self.segments.log_state().await?.and_then(|state| state.head());
        let head = head.ok_or(ServiceError::Busy("waiting for the log to begin"))?;
        let Some(after) = after.filter(|after| *after != head) else {
            return Ok(LogPage { changes: Vec::new(), next: head.into() });
        };
        let lost = || {
            ServiceError::Conflict(
                "the log no longer has what followed this cursor; take a new one, and then list the messages"
                    .into(),
            )
        };
        let next = self.segments.segment_after(after).await?.ok_or_else(lost)?;
        let follows = matches!(&next.manifest.role, Some(Role::Segment { previous: Some(link), .. }) if link.segment == after);
        let _held = self.blobs.open(next.name()).await?.filter(|_| follows).ok_or_else(lost)?;
        let evidence = self.evidence(next.name(), Depth::Everything).await?;
        let cause = evidence.excuse();
        let Some(FoundBlob { contents: Contents::Segment(contents), .. }) = evidence.into_complete() else {
            return Err(ServiceError::DevicesUnavailable(format!("the log cannot be read: {cause}")));
        };
        let changes = contents.changes.into_iter().flat_map(|change| change.records).filter_map(|record| {
            let (id, version, removed) = match record {
                Record::Version { head, .. } => (head.id, head.version, false),
                Record::Removed { id, version } => (id, version, true),
                _ => return None,
            };
            Some(VersionChange { id: id.as_str().into(), version: version.to_string(), removed })
        });
        Ok(LogPage { changes: changes.collect(), next: next.name().into() })
    }
}

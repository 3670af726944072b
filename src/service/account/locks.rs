//! A version that the catalog lacks may be locked all the same, and then nothing may delete its stray.

use super::Accounting;
use super::evidence::{Contents, Depth};
use crate::catalog::{StrayReason, VersionId};
use crate::device::BlobName;
use crate::service::Result;

impl Accounting {
    pub(super) async fn may_be_locked(&self, blob: BlobName, reason: StrayReason) -> Result<bool> {
        if reason == StrayReason::Superseded {
            return Ok(false);
        }
        let (catalog, evidence) = (&self.blobs.catalog, self.evidence(blob, Depth::Listing).await?);
        let found = match evidence.blob {
            Ok(found) if found.is_complete || !evidence.all_answered => found,
            Err(error) if error.is_inconclusive() => return Ok(self.names.has_locks().await?),
            _ => return Ok(false),
        };
        let (manifest, now) = (&found.blob.entry.manifest, catalog.moment().await?);
        // Its lock may have been in a journal.
        let may_be_in_bucket = manifest.owner.message().is_none_or(|id| id.as_object().is_some());
        if reason == StrayReason::Unknown && may_be_in_bucket && self.names.has_locks().await? {
            return Ok(true);
        }
        // The log has every other write that was acknowledged.
        if reason == StrayReason::Unacknowledged && manifest.epoch > 0 && !manifest.plain {
            return Ok(false);
        }
        let versions = match &found.contents {
            Contents::Members(members) => {
                members.iter().map(|member| (member.version, &member.attributes)).collect()
            }
            _ => vec![(VersionId::of_origin(manifest.origin()), &manifest.attributes)],
        };
        for (version, attributes) in versions {
            if attributes.is_locked(now, false) && self.names.entry(version).await?.is_none() {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

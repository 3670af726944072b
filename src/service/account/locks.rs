//! A version that the catalog has lost may be locked all the same, and then nothing may delete its stray.

use super::Accounting;
use super::evidence::Contents;
use crate::catalog::{MessageVersion, StrayReason};
use crate::device::Version;
use crate::service::Result;

impl Accounting {
    pub(super) async fn may_be_locked(&self, version: Version, reason: StrayReason) -> Result<bool> {
        if reason == StrayReason::Superseded {
            return Ok(false);
        }
        let (catalog, evidence) = (&self.blobs.catalog, self.evidence(version).await?);
        let found = match evidence.blob {
            Ok(found) if found.is_complete || !evidence.all_answered => found,
            Err(error) if error.is_inconclusive() => return Ok(catalog.has_locks().await?),
            _ => return Ok(false),
        };
        let (manifest, now) = (&found.blob.entry.manifest, catalog.moment().await?);
        // Its lock may be a fact that has been lost with it.
        let may_be_kept = manifest.id.is_shared() || manifest.attributes.kept;
        if reason == StrayReason::Unknown && may_be_kept && catalog.has_locks().await? {
            return Ok(true);
        }
        let versions = match &found.contents {
            Contents::Members(members) => {
                members.iter().map(|member| (member.version, &member.attributes)).collect()
            }
            _ => vec![(manifest.origin(), &manifest.attributes)],
        };
        for (version, attributes) in versions {
            let is_locked = attributes.is_locked(now, false) || attributes.settings().lock;
            if is_locked && catalog.entry(MessageVersion(version)).await?.is_none() {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

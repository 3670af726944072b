//! A version that the catalog has lost may be locked all the same, and then nothing may delete its stray.

use super::Accounting;
use super::evidence::Contents;
use crate::catalog::{MessageVersion, StrayReason};
use crate::device::Version;
use crate::id::MessageId;
use crate::service::Result;

impl Accounting {
    /// Whether any bucket has object lock, by the catalog or by the strays.
    pub(super) async fn has_locks(&self) -> Result<bool> {
        let (catalog, mut after) = (&self.blobs.catalog, None);
        if catalog.has_locks().await? {
            return Ok(true);
        }
        while let page @ [.., last] = &catalog.strays(after).await?[..] {
            after = Some(last.version);
            let may_tell = |id: &MessageId| id.is_bucket() || *id == MessageId::journal();
            for stray in page.iter().filter(|stray| {
                stray.reason == StrayReason::Unknown && stray.id.as_ref().is_some_and(may_tell)
            }) {
                let Ok(found) = self.evidence(stray.version).await?.blob else { continue };
                let facts = if let Contents::Facts(facts) = &found.contents { &facts[..] } else { &[] };
                let amended = facts.iter().filter_map(|fact| Some(fact.amendment()?.attributes));
                if amended
                    .chain([found.blob.entry.manifest.attributes])
                    .any(|attributes| attributes.settings().lock)
                {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    pub(super) async fn may_be_locked(
        &self,
        version: Version,
        reason: StrayReason,
        has_locks: bool,
    ) -> Result<bool> {
        if reason == StrayReason::Superseded {
            return Ok(false);
        }
        let (catalog, evidence) = (&self.blobs.catalog, self.evidence(version).await?);
        let found = match evidence.blob {
            Ok(found) if found.is_complete || !evidence.all_answered => found,
            Err(error) if error.is_inconclusive() => return Ok(has_locks),
            _ => return Ok(false),
        };
        let (manifest, now) = (&found.blob.entry.manifest, catalog.moment().await?);
        // Its lock may be a fact that has been lost with it.
        let may_be_in_bucket = manifest.id.is_shared() || manifest.id.as_object().is_some();
        if reason == StrayReason::Unknown && may_be_in_bucket && has_locks {
            return Ok(true);
        }
        let versions = match &found.contents {
            Contents::Members(members) => {
                members.iter().map(|member| (member.version, &member.attributes)).collect()
            }
            _ => vec![(manifest.origin(), &manifest.attributes)],
        };
        for (version, attributes) in versions {
            if attributes.is_locked(now, false) && catalog.entry(MessageVersion(version)).await?.is_none() {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

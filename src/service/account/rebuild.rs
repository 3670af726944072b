//! What `rebuild-catalog` does: a replay of the log, and then a survey for the writes that came after its head.
//!
//! It can be killed and run again.

use serde::Serialize;

use super::Accounting;
use super::catch_up::Comparison;
use super::evidence::Depth;
use super::examine::Occasion;
use crate::blob::TrailerError;
use crate::catalog::{Stray, StrayReason};
use crate::service::{Progress, Result, ServiceError};

/// Beyond this many, the versions that were left alone are only counted.
const MAX_SKIPPED_LINES: usize = 1000;

/// What an operator lets a rebuild do, where it would otherwise refuse.
#[derive(Debug, Clone, Copy, Default)]
pub struct Leniency {
    /// Go on without what cannot be opened, although that may be the latest of any message.
    pub ignores_missing_keys: bool,
    /// Go by the shards alone.
    pub ignores_log: bool,
    /// Believe segments without a seal that follow sealed ones.
    pub trusts_unsealed: bool,
}

#[derive(Debug, Default, Serialize)]
pub struct Rebuilt {
    /// Versions that were taken back.
    pub restored: u64,
    /// The same for deletions, delete markers, tags, locks, settings and users.
    pub facts: u64,
    /// The versions that were believed without a seal although there is a key, and so could have been planted.
    pub unsealed: u64,
    /// Versions that the catalog had already.
    pub known: u64,
    /// Older versions of a message. They are kept for the grace period.
    pub superseded: u64,
    /// The segments of the log that were replayed.
    pub segments: u64,
    /// What was left alone, and why.
    pub skipped: Vec<String>,
}

impl Rebuilt {
    pub(super) fn skip(&mut self, line: String) {
        match self.skipped.len() {
            ..MAX_SKIPPED_LINES => self.skipped.push(line),
            _ => self.skipped.resize(MAX_SKIPPED_LINES + 1, "more, which `tannery unaccounted` lists".into()),
        }
    }
}

impl Accounting {
    pub(in crate::service) async fn rebuild(
        &self,
        leniency: Leniency,
        progress: &Progress,
    ) -> Result<Rebuilt> {
        let catalog = &self.blobs.catalog;
        let Comparison { replayed, is_unsealed, is_passed_over } =
            self.replay_or_pass_over(leniency, progress).await?;
        let mut rebuilt = Rebuilt {
            restored: replayed.versions,
            facts: replayed.others,
            unsealed: if is_unsealed { replayed.versions } else { 0 },
            segments: replayed.segments,
            ..Rebuilt::default()
        };
        let state = self.segments.log_state().await?;
        let lacks_log = is_passed_over || state.as_ref().is_none_or(|state| state.checkpoint.is_none());
        let survey = self
            .survey_all(if lacks_log { Occasion::Inference } else { Occasion::Rebuild }, progress)
            .await?;
        (rebuilt.restored, rebuilt.superseded) = (rebuilt.restored + survey.adopted, survey.superseded);
        let health = self.blobs.devices.health();
        for device in survey.silent {
            let cause = health[device].problem().unwrap_or_else(|| "it could not be listed".into());
            rebuilt.skip(format!("device {device}: {cause}"));
        }
        if lacks_log && !leniency.ignores_missing_keys {
            self.demand_keys().await?;
        }
        if state.is_none() && self.summary().await?.catalog_behind {
            self.surveys.forget_versions().await?;
        }
        self.infer(leniency.ignores_log, &mut rebuilt).await?;
        if lacks_log {
            self.begin_log().await?;
        }
        let versions: u64 = catalog.tallies().await?.iter().map(|tally| tally.messages).sum();
        rebuilt.known = versions.saturating_sub(rebuilt.restored);
        self.excuse_strays(&mut rebuilt).await?;
        if let Err(error) = if lacks_log { self.log.checkpoint().await } else { self.log.flush().await } {
            rebuilt.skip(format!("the log, which a server will write once it can: {error}"));
        }
        Ok(rebuilt)
    }

    async fn replay_or_pass_over(&self, leniency: Leniency, progress: &Progress) -> Result<Comparison> {
        if !leniency.ignores_log {
            match self.replay_if_behind(leniency.trusts_unsealed, progress).await {
                Err(ServiceError::CatalogBehind { lacks_key: true, .. }) if leniency.ignores_missing_keys => {
                }
                compared => return compared,
            }
        }
        Ok(Comparison { is_passed_over: true, ..Comparison::default() })
    }

    async fn demand_keys(&self) -> Result<()> {
        for stray in self.all_strays(|stray| stray.reason == StrayReason::Unreadable).await? {
            if let Err(error @ TrailerError::Key(_)) = self.evidence(stray.name, Depth::Listing).await?.blob {
                let reason = format!(
                    "nothing was restored, since versions that cannot be opened may be the latest: {error}. Run this again with the key, or with --ignore-missing-keys if it is lost"
                );
                return Err(ServiceError::CatalogBehind { reason, lacks_key: true });
            }
        }
        Ok(())
    }

    async fn excuse_strays(&self, rebuilt: &mut Rebuilt) -> Result<()> {
        use StrayReason::*;
        let strays = self.all_strays(|stray| matches!(stray.reason, Incomplete | Unreadable)).await?;
        for stray in strays.iter().take(MAX_SKIPPED_LINES + 1) {
            let cause = self.evidence(stray.name, Depth::Listing).await?.excuse();
            rebuilt.skip(format!("version {}: {cause}", stray.name));
        }
        Ok(())
    }

    pub(super) async fn all_strays(&self, test: impl Fn(&Stray) -> bool + Sync) -> Result<Vec<Stray>> {
        let (mut strays, mut after) = (Vec::new(), None);
        while let page @ [.., last] = &self.surveys.strays(after).await?[..] {
            after = Some(last.name);
            strays.extend(page.iter().filter(|stray| test(stray)).cloned());
        }
        Ok(strays)
    }
}

//! Rebuilding a lost or outdated catalog from the shards' trailers.
//!
//! A survey records every blob without a message. Then the journals and the packs are taken back, and
//! each message takes its kept versions and its latest complete null version. Nothing is deleted, so a rebuild can be killed and run again.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::time::Duration;

use serde::Serialize;

use super::Accounting;
use super::evidence::FoundBlob;
use super::examine::{Absence, Rank};
use super::survey::{ALL_VERSIONS, versions_below};
use crate::blob::{Manifest, Role, TrailerError};
use crate::catalog::{
    BlobEntry, BlobState, Condition, Denial, Effect, Head, NameChange, NewBlob, Stray, StrayReason,
    Succession, Terms, Which,
};
use crate::device::Version;
use crate::id::MessageId;
use crate::service::meters::progress::Progress;
use crate::service::{Result, ServiceError, blocking};

/// A running front end commits within this time of its last shard, or else counts as stalled.
const COMMIT_PATIENCE: Duration = Duration::from_secs(3);

/// Beyond this many, the versions that were left alone are only counted.
const MAX_SKIPPED_LINES: usize = 1000;

/// What a rebuild does on meeting versions whose key it lacks. They could be the latest of any message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MissingKeys {
    /// It restores nothing.
    Wait,
    /// It restores what it can read. A later rebuild that has the key corrects its choices.
    GoOn,
}

#[derive(Debug, Default, Serialize)]
pub struct Rebuilt {
    /// Versions that were taken back.
    pub restored: u64,
    /// The same for facts: deletions, delete markers, tags, locks, settings and users.
    pub facts: u64,
    /// Those of them that are not sealed although there is a key, and so could have been planted.
    pub unsealed: u64,
    /// Versions that the catalog had already.
    pub known: u64,
    /// Older versions of a message. They are kept for the grace period.
    pub superseded: u64,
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
        missing_keys: MissingKeys,
        progress: &Progress,
    ) -> Result<Rebuilt> {
        let catalog = &self.blobs.catalog;
        progress.expect(2 * ALL_VERSIONS);
        let survey = self.survey_all(true, progress).await?;
        // A writer may have died before it synced what the survey saw. A device that cannot sync is
        // failing, which is no reason to leave the store without a catalog.
        let devices = self.blobs.devices.clone();
        _ = blocking(move || devices.flush(0..devices.count())).await?;
        let has_strays = async |reason| {
            Ok::<_, ServiceError>(catalog.count_strays().await?.iter().any(|count| count.reason == reason))
        };
        if catalog.is_shared() && has_strays(StrayReason::Unacknowledged).await? {
            tokio::time::sleep(COMMIT_PATIENCE).await;
        }
        let mut rebuilt =
            Rebuilt { known: survey.known, superseded: survey.superseded, ..Rebuilt::default() };
        let health = self.blobs.devices.health();
        for device in survey.silent {
            let cause = health[device].problem().unwrap_or_else(|| "it could not be listed".into());
            rebuilt.skipped.push(format!("device {device}: {cause}"));
        }
        // A part whose index cannot be read just now must not begin to expire.
        let releases_parts = !has_strays(StrayReason::Unreadable).await?;
        if missing_keys == MissingKeys::Wait
            && !releases_parts
            && let Some(error) = self.missing_key().await?
        {
            rebuilt.skip(format!(
                "every message, since versions that cannot be opened may be later ones: {error}. Run this again with the key, or with --ignore-missing-keys if it is lost"
            ));
            return Ok(rebuilt);
        }
        self.restore_shared(&mut rebuilt).await?;
        let (mut after, mut visited) = (None, HashSet::new());
        while let page @ [.., last] = &catalog.strays(after).await?[..] {
            after = Some(last.version);
            for stray in page {
                progress.reach(ALL_VERSIONS + versions_below(stray.version.0));
                match (&stray.id, stray.reason) {
                    (
                        Some(id),
                        StrayReason::Unacknowledged | StrayReason::Unknown | StrayReason::Superseded,
                    ) => {
                        if id.is_shared() {
                            continue;
                        }
                        // One visit deals with all of a message's strays, of which its parts can be thousands.
                        let count = match visited.contains(id) {
                            true => 0,
                            false => self.restore(id, releases_parts, &mut rebuilt).await?,
                        };
                        visited.extend((count > 1).then(|| id.clone()));
                    }
                    (None, StrayReason::Superseded) => {}
                    _ if rebuilt.skipped.len() <= MAX_SKIPPED_LINES => {
                        rebuilt.skip(self.excuse(stray).await?)
                    }
                    _ => {}
                }
            }
        }
        Ok(rebuilt)
    }

    /// The error of the first stray that lacks its key.
    async fn missing_key(&self) -> Result<Option<TrailerError>> {
        let mut after = None;
        let state = BlobState::Stray(StrayReason::Unreadable);
        while let page @ [.., last] = &self.blobs.catalog.blobs_in(state, after).await?[..] {
            after = Some(last.version);
            for row in page {
                if let Err(error @ TrailerError::Key(_)) = self.evidence(row.version).await?.blob {
                    return Ok(Some(error));
                }
            }
        }
        Ok(None)
    }

    /// Takes back a message's kept versions, and its best null version if that beats the catalog's. Sets the
    /// others aside. Returns how many it had.
    async fn restore(&self, id: &MessageId, releases_parts: bool, rebuilt: &mut Rebuilt) -> Result<usize> {
        let catalog = &self.blobs.catalog;
        self.take_back_moves(id, rebuilt).await?;
        let current = catalog.get_version(id, Which::Null).await?;
        let has_vanished = match &current {
            Some(current) => self.has_vanished(current, Absence::Certain).await?,
            None => false,
        };
        // Whether the current version has vanished may show only when all devices are back.
        let is_in_doubt = !self.blobs.devices.health().iter().all(|health| !health.is_missed());
        let (strays, mut candidates, mut parts) = (catalog.strays_of(id).await?, Vec::new(), Vec::new());
        let count = strays.len();
        // For each part, by its origin: the copy that is sealed, and else has moved most often.
        let mut best_copies = HashMap::new();
        for stray in strays {
            let is_eligible = match stray.reason {
                StrayReason::Unacknowledged | StrayReason::Unknown => true,
                StrayReason::Superseded => has_vanished && !stray.is_kept,
                StrayReason::Incomplete | StrayReason::Unreadable => false,
            };
            if is_eligible && let Some(FoundBlob { blob, .. }) = self.read_to_restore(&stray, rebuilt).await?
            {
                match blob.entry.manifest.role {
                    Some(Role::Part { .. }) => {
                        let manifest = &blob.entry.manifest;
                        let copy = (manifest.key.is_some(), manifest.generation(), stray.version);
                        best_copies
                            .entry(manifest.origin())
                            .and_modify(|best| *best = copy.max(*best))
                            .or_insert(copy);
                        parts.push(stray)
                    }
                    _ => {
                        let stored = Head { sequence: stray.sequence, ..Head::of(&blob.entry.manifest, &[]) };
                        match self.as_amended(stored, &blob.entry.manifest).await? {
                            Some((head, amendment)) => candidates.push((stray, blob, head, amendment)),
                            None => self.supersede(stray, rebuilt).await?,
                        }
                    }
                }
            }
        }
        candidates.sort_by_key(|(_, blob, head, _)| {
            Reverse((Rank::new(&blob.entry.manifest, head.sequence), blob.entry.manifest.generation()))
        });
        let copy_of = |origin: Version| best_copies.get(&origin).map(|&(.., version)| version);
        let rival = current.as_ref().filter(|_| !has_vanished);
        // The sequence of the null version that this visit has restored.
        let mut restored = None;
        for (stray, blob, head, amendment) in candidates {
            let (own, is_null) = (Rank::new(&blob.entry.manifest, head.sequence), !head.attributes.kept);
            if catalog.entry(head.version).await?.is_some() {
                self.supersede(stray, rebuilt).await?;
                continue;
            }
            if is_null && (restored.is_some() || rival.is_some_and(|rival| !own.beats(rival))) {
                let standing = restored.or(rival.map(|rival| rival.head.sequence));
                if is_in_doubt && standing < Some(stray.sequence) {
                    rebuilt.skip(format!(
                        "version {}: it is later than the sealed version of {id}, but not sealed; run this again with all devices",
                        stray.version
                    ));
                } else {
                    self.supersede(stray, rebuilt).await?;
                }
                continue;
            }
            let Some(parts) = self.parts_of(&blob.entry.manifest, &copy_of).await? else {
                rebuilt.skip(format!("version {}: a part of message {id} is not to be had", stray.version));
                continue;
            };
            let request = NameChange {
                id: id.clone(),
                condition: match is_null {
                    true => Condition::unchanged(current.as_ref().map(|current| current.head.version)),
                    false => Condition::default(),
                },
                needs_bucket: false,
                effect: Effect::Restore { parts, last: blob, found: stray.reason, amendment },
            };
            match catalog.change_name(&request, Terms::default()).await? {
                Ok(changed) => {
                    rebuilt.restored += 1;
                    rebuilt.unsealed += u64::from(!own.is_vouched_for && self.blobs.keys.newest().is_some());
                    rebuilt.superseded += u64::from(changed.had_version && !has_vanished);
                    restored = restored.or(is_null.then_some(own.sequence));
                }
                // Its writer asked for a condition, and another write has come between.
                Err(Denial::ConditionFailed) => self.supersede(stray, rebuilt).await?,
                Err(_) => return Ok(count),
            }
        }
        // The parts that no index has claimed are those of unfinished uploads or of older versions.
        for part in parts.into_iter().filter(|part| releases_parts && part.reason == StrayReason::Unknown) {
            let before = Some(BlobState::Stray(part.reason));
            catalog.note_stray(&Stray { reason: StrayReason::Unacknowledged, ..part }, before).await?;
        }
        Ok(count)
    }

    /// A stray that can be read. Any other is reported, unless it has been passed over anyway.
    pub(super) async fn read_to_restore(
        &self,
        stray: &Stray,
        rebuilt: &mut Rebuilt,
    ) -> Result<Option<FoundBlob>> {
        let found = self.evidence_to_restore(stray).await?.blob.ok().filter(|found| found.is_complete);
        if found.is_none() && stray.reason != StrayReason::Superseded {
            rebuilt.skip(format!(
                "version {}: its shards are too damaged, or their devices are away",
                stray.version
            ));
        }
        Ok(found)
    }

    /// Where the catalog has lost a move, the successor takes the place of the blob that was deleted for it.
    pub(super) async fn take_back_moves(&self, id: &MessageId, rebuilt: &mut Rebuilt) -> Result<()> {
        let catalog = &self.blobs.catalog;
        // With a new catalog there is nothing to take the place of, so no shard need be read for this.
        let next_id = id.successor();
        if catalog.versions((id.as_str(), u64::MAX), &next_id, 1).await?.is_empty()
            && catalog.uploads((id.as_str(), ""), &next_id, 1).await?.is_empty()
        {
            return Ok(());
        }
        for stray in catalog.strays_of(id).await? {
            if let Some(blob) = self.evidence(stray.version).await?.into_complete()
                && let manifest = &blob.entry.manifest
                && let Some(twin) = self.live_blobs_beside(manifest).await?.remove(&manifest.origin())
                && Rank::may_replace(manifest, &twin.manifest)
                && self.is_gone(&twin, Absence::AsFarAsSeen).await?
            {
                rebuilt.restored +=
                    u64::from(catalog.succeed(twin.version(), &blob, Succession::Found(stray.reason)).await?);
            }
        }
        Ok(())
    }

    pub(super) async fn supersede(&self, stray: Stray, rebuilt: &mut Rebuilt) -> Result<()> {
        if stray.reason != StrayReason::Superseded {
            let before = Some(BlobState::Stray(stray.reason));
            let superseded = Stray { reason: StrayReason::Superseded, ..stray };
            rebuilt.superseded += u64::from(self.blobs.catalog.note_stray(&superseded, before).await?);
        }
        Ok(())
    }

    /// The parts that a blob lists if it is an index, unless one is unreadable or not what the index means.
    async fn parts_of(
        &self,
        index: &Manifest,
        copy_of: &(impl Fn(Version) -> Option<Version> + Sync),
    ) -> Result<Option<Vec<NewBlob>>> {
        let Some(Role::Index { upload, parts, unsealed }) = &index.role else { return Ok(Some(Vec::new())) };
        let unsealed: HashSet<_> = unsealed.iter().collect();
        let (mut blobs, mut previous) = (Vec::new(), 0);
        let live = self.live_blobs_beside(index).await?;
        for origin in parts {
            let version =
                &live.get(origin).map(BlobEntry::version).or_else(|| copy_of(*origin)).unwrap_or(*origin);
            let state = self.blobs.catalog.blob(*version).await?.map(|row| row.state);
            let Some(part) = self.evidence(*version).await?.into_complete() else { return Ok(None) };
            let manifest = &part.entry.manifest;
            let Some(Role::Part { upload: own, number }) = manifest.role else { return Ok(None) };
            let belongs = own == *upload
                && manifest.id == index.id
                && number > previous
                && manifest.origin() == *origin;
            // Anyone could have planted an unsealed part under a sealed index.
            let is_trusted = manifest.key.is_some() || index.key.is_none() || unsealed.contains(origin);
            if !belongs || !is_trusted || !matches!(state, Some(BlobState::Stray(_) | BlobState::Live)) {
                return Ok(None);
            }
            previous = number;
            blobs.push(part);
        }
        Ok(Some(blobs))
    }

    async fn excuse(&self, stray: &Stray) -> Result<String> {
        let cause = match self.evidence(stray.version).await?.blob {
            Ok(FoundBlob { blob, .. }) => {
                let (manifest, missing) = (&blob.entry.manifest, blob.entry.damage.missing.len());
                format!(
                    "message {} lacks {missing} of its {} shards, which is too many",
                    manifest.id,
                    manifest.devices.len()
                )
            }
            Err(error) => error.to_string(),
        };
        Ok(format!("version {}: {cause}", stray.version))
    }
}

//! Rebuilding a lost or outdated catalog from the shards' trailers.
//!
//! A survey records every blob without a message, and then each message takes its latest complete
//! version in one transaction. Nothing is deleted, so a rebuild can be killed and run again.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use serde::Serialize;

use super::Accounting;
use super::survey::{ALL_VERSIONS, versions_below};
use crate::blob::Role;
use crate::catalog::{BlobState, Head, NewBlob, Origin, Outcome, Stray, StrayReason};
use crate::config::Config;
use crate::host::Host;
use crate::id::MessageId;
use crate::service::startup::{Foundation, MARKED_KEY, STORE_KEY};
use crate::service::{Progress, Result, blocking};

/// A running front end commits within this time of its last shard, or else counts as stalled.
const COMMIT_PATIENCE: Duration = Duration::from_secs(3);

/// Beyond this many, the versions that were left alone are only counted.
const MAX_SKIPPED_LINES: usize = 1000;

#[derive(Debug, Default, Serialize)]
pub struct Rebuilt {
    /// Versions that became a message's current one.
    pub restored: u64,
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
    fn skip(&mut self, line: String) {
        match self.skipped.len() {
            ..MAX_SKIPPED_LINES => self.skipped.push(line),
            _ => self.skipped.resize(MAX_SKIPPED_LINES + 1, "more, which `tannery unaccounted` lists".into()),
        }
    }
}

/// Adds to the catalog each message whose shards are complete enough to read.
pub async fn rebuild_catalog(
    config: &Config,
    host: Arc<dyn Host>,
    progress: Progress,
) -> anyhow::Result<Rebuilt> {
    let foundation = Foundation::open(config, host).await?;
    let rebuilt = rebuild(config, &foundation, &progress).await;
    foundation.catalog.close().await;
    rebuilt
}

async fn rebuild(config: &Config, foundation: &Foundation, progress: &Progress) -> anyhow::Result<Rebuilt> {
    let (catalog, stores) = (&foundation.catalog, foundation.marked_stores());
    let commonest = stores.iter().max_by_key(|store| stores.iter().filter(|other| other == store).count());
    let store = commonest.with_context(|| match foundation.doubtful_location() {
        Some(doubt) => format!("no device's marker could be read, so nothing was done: {doubt}"),
        None => "no device has a marker, so there is nothing to rebuild from; check the data directory and the devices".into(),
    })?;
    let is_ours = catalog.settings().await?.get(STORE_KEY).is_none_or(|own| own == store);
    anyhow::ensure!(is_ours, "the catalog belongs to another store; move it away first");
    foundation.devices.belong_to(store);
    // A device that cannot sync is failing, which is no reason to leave the store without a catalog.
    let devices = foundation.devices.clone();
    _ = blocking(move || devices.flush(0..devices.count())).await?;

    let (index, collector) = foundation.index_and_collector();
    let rebuilt =
        Accounting::new(index, collector, config.grace_period, Arc::default()).rebuild(progress).await?;
    // These come last, so that no server starts on a new catalog that is half done.
    catalog.set(MARKED_KEY, "true").await?;
    catalog.set(STORE_KEY, store).await?;
    Ok(rebuilt)
}

impl Accounting {
    async fn rebuild(&self, progress: &Progress) -> Result<Rebuilt> {
        let catalog = &self.index.catalog;
        progress.expect(2 * ALL_VERSIONS);
        let survey = self.survey_all(true, progress).await?;
        if catalog.is_shared()
            && catalog.count_strays().await?.iter().any(|(reason, ..)| *reason == StrayReason::Unacknowledged)
        {
            tokio::time::sleep(COMMIT_PATIENCE).await;
        }
        let mut rebuilt =
            Rebuilt { known: survey.known, superseded: survey.superseded, ..Rebuilt::default() };
        let health = self.index.devices.health();
        for device in survey.silent {
            let cause = health[device].problem().unwrap_or_else(|| "it could not be listed".into());
            rebuilt.skipped.push(format!("device {device}: {cause}"));
        }
        // A part whose index cannot be read just now must not begin to expire.
        let releases_parts =
            catalog.count_strays().await?.iter().all(|(reason, ..)| *reason != StrayReason::Unreadable);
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

    /// Makes the best of a message's strays current if it beats the current version, and sets the others
    /// aside. Returns how many it had.
    async fn restore(&self, id: &MessageId, releases_parts: bool, rebuilt: &mut Rebuilt) -> Result<usize> {
        let catalog = &self.index.catalog;
        let current = catalog.get(id).await?;
        let has_vanished = match &current {
            Some(current) => self.has_vanished(&current.blobs).await?,
            None => false,
        };
        // Whether the current version has vanished may show only when all devices are back.
        let is_in_doubt = !self.index.devices.health().iter().all(|health| health.is_online());
        let (strays, mut candidates, mut parts) = (catalog.strays_of(id).await?, Vec::new(), Vec::new());
        let count = strays.len();
        for stray in strays {
            let is_eligible = match stray.reason {
                StrayReason::Unacknowledged | StrayReason::Unknown => true,
                StrayReason::Superseded => has_vanished,
                StrayReason::Incomplete | StrayReason::Unreadable => false,
            };
            if is_eligible && let Ok((blob, true)) = self.evidence(stray.version).await?.blob {
                match blob.entry.manifest.role {
                    Some(Role::Part { .. }) => parts.push(stray),
                    _ => candidates.push((stray, blob)),
                }
            }
        }
        // Anyone can write an unsealed shard, so none is preferred to a sealed one.
        let rank = |blob: &crate::catalog::BlobEntry, sequence: u64| (blob.manifest.key.is_some(), sequence);
        candidates.sort_by_key(|(stray, blob)| std::cmp::Reverse(rank(&blob.entry, stray.sequence)));
        let mut standing = current
            .as_ref()
            .filter(|_| !has_vanished)
            .map(|current| rank(&current.blobs[0], current.head.sequence));
        for (stray, blob) in candidates {
            let own_rank = rank(&blob.entry, stray.sequence);
            if standing.is_none_or(|standing| standing < own_rank) {
                let expected = current.as_ref().map(|current| current.head.version);
                let is_unchanged = move |now: Option<&Head>| now.map(|head| head.version) == expected;
                let Some((head, blobs)) = self.assemble(blob).await? else {
                    rebuilt
                        .skip(format!("version {}: a part of message {id} is not to be had", stray.version));
                    continue;
                };
                let Outcome::Done(displaced) =
                    catalog.commit(&head, &blobs, &is_unchanged, Origin::Rebuild(stray.reason)).await?
                else {
                    return Ok(count);
                };
                rebuilt.restored += 1;
                rebuilt.unsealed += u64::from(!own_rank.0 && self.index.keys.newest().is_some());
                rebuilt.superseded += u64::from(displaced.is_some() && !has_vanished);
                standing = Some(own_rank);
            } else if is_in_doubt && standing.is_some_and(|(_, sequence)| sequence < stray.sequence) {
                rebuilt.skip(format!(
                    "version {}: it is later than the sealed version of {id}, but not sealed; run this again with all devices",
                    stray.version
                ));
            } else if stray.reason != StrayReason::Superseded {
                let before = BlobState::Stray(stray.reason);
                rebuilt.superseded += u64::from(
                    catalog
                        .note_stray(&Stray { reason: StrayReason::Superseded, ..stray }, Some(before))
                        .await?,
                );
            }
        }
        // The parts that no index has claimed are those of unfinished uploads or of older versions.
        for part in parts.into_iter().filter(|part| releases_parts && part.reason == StrayReason::Unknown) {
            let before = Some(BlobState::Stray(part.reason));
            catalog.note_stray(&Stray { reason: StrayReason::Unacknowledged, ..part }, before).await?;
        }
        Ok(count)
    }

    /// The message that a blob is, or is the index of, unless a part is unreadable or not what the index means.
    async fn assemble(&self, last: NewBlob) -> Result<Option<(Head, Vec<NewBlob>)>> {
        let index = &last.entry.manifest;
        let Some(Role::Index { upload, parts }) = &index.role else {
            return Ok(Some((Head::of(index), vec![last])));
        };
        let (mut blobs, mut previous) = (Vec::new(), 0);
        for &version in parts {
            let state = self.index.catalog.blob(version).await?.map(|row| row.state);
            let Ok((part, true)) = self.evidence(version).await?.blob else { return Ok(None) };
            let manifest = &part.entry.manifest;
            let Some(Role::Part { upload: own, number }) = manifest.role else { return Ok(None) };
            let belongs = own == *upload && manifest.id == index.id && number > previous;
            // Anyone could have planted an unsealed part under a sealed index.
            let is_trusted = manifest.key.is_some() == index.key.is_some();
            if !belongs || !is_trusted || !matches!(state, Some(BlobState::Stray(_) | BlobState::Staged)) {
                return Ok(None);
            }
            previous = number;
            blobs.push(part);
        }
        let head = Head::of_parts(index, blobs.iter().map(|part| &part.entry.manifest));
        blobs.push(last);
        Ok(Some((head, blobs)))
    }

    async fn excuse(&self, stray: &Stray) -> Result<String> {
        let cause = match self.evidence(stray.version).await?.blob {
            Ok((blob, _)) => {
                let (manifest, missing) = (&blob.entry.manifest, blob.entry.missing.len());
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

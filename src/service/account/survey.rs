//! Going through all shards and all rows, to find blobs that lack the one or the other.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::Accounting;
use super::examine::{Occasion, Outcome};
use crate::blob::ShardSet;
use crate::catalog::{BlobEntry, BlobState, Damage, SURVEY_DUE, StrayReason};
use crate::device::{BlobName, Devices, OnlineDevice, Work};
use crate::service::{Progress, Result, blocking};

/// The names are surveyed in slices that have at most this many shards on a device, which bounds the memory.
const SHARDS_PER_SLICE: usize = 1 << 15;

/// A running front end commits within this time of its last shard, or else counts as stalled.
const COMMIT_PATIENCE: Duration = Duration::from_secs(3);

/// Names are random, so how many have been dealt with shows in how far through their range the work is.
const ALL_NAMES: u64 = names_below(u128::MAX);

const fn names_below(name: u128) -> u64 {
    (name >> 96) as u64
}

/// What a survey found.
#[derive(Debug, Default)]
pub(super) struct Survey {
    /// The versions that it took back.
    pub adopted: u64,
    /// Blobs that turned out to be older versions of a message.
    pub superseded: u64,
    /// Shards of messages that were absent, and not on record as such.
    pub lacking: u64,
    /// The devices that could not be listed.
    pub silent: Vec<usize>,
    /// Whether a blob that was listed could not be looked at.
    has_gaps: bool,
    /// Blobs with shards that another front end has a lease on.
    leased: Vec<BlobName>,
}

impl Survey {
    fn add(&mut self, outcome: Outcome) {
        match outcome {
            Outcome::Adopted(count) => self.adopted += count,
            Outcome::Stray { reason, .. } => self.superseded += u64::from(reason == StrayReason::Superseded),
            Outcome::Unseen => self.has_gaps = true,
            Outcome::Settled => {}
        }
    }
}

/// The names that begin with some hex digits. A device lists them without looking at the others.
#[derive(Debug, Clone, Default)]
struct Slice(String);

impl Slice {
    fn names(&self) -> RangeInclusive<BlobName> {
        let filled = |digit: &str| {
            (self.0.clone() + &digit.repeat(32 - self.0.len())).parse().expect("these are 32 hex digits")
        };
        filled("0")..=filled("f")
    }

    fn split(&self) -> impl DoubleEndedIterator<Item = Self> {
        (0..16).map(|digit| Self(format!("{}{digit:x}", self.0)))
    }

    /// How many of a store's blobs it should have.
    fn share_of(&self, blobs: u64) -> u64 {
        blobs.checked_shr(4 * self.0.len() as u32).unwrap_or(0)
    }
}

/// For each device that could be listed, its names in a slice, ascending.
struct Listing(Vec<Option<Vec<BlobName>>>);

impl Listing {
    /// There is none if a device has too many shards in the slice.
    fn take(devices: &Devices, slice: Slice) -> Option<Self> {
        let list = move |device: &OnlineDevice| {
            let mut names = Vec::new();
            device.list(&slice.0, &mut |name, _| {
                if names.len() <= SHARDS_PER_SLICE {
                    names.push(name);
                }
            })?;
            names.sort_unstable();
            Ok(names)
        };
        let (numbers, mut lists) = (devices.in_use(), Vec::new());
        let answers = devices.call_each(numbers.clone(), (Work::Scan, None, usize::MAX), list);
        for (number, answer) in numbers.into_iter().zip(answers) {
            // A drained device has nothing that counts.
            lists.resize(number, Some(Vec::new()));
            lists.push(answer.ok());
        }
        lists.iter().flatten().all(|names| names.len() <= SHARDS_PER_SLICE).then_some(Self(lists))
    }

    fn lacks(&self, device: usize, name: BlobName) -> bool {
        self.0.get(device).and_then(Option::as_ref).is_some_and(|names| names.binary_search(&name).is_err())
    }
}

impl Accounting {
    /// Records the shards that messages lack, and the blobs that have no message.
    pub(in crate::service) async fn survey(&self) -> Result<()> {
        let survey = self.survey_all(Occasion::Routine, &Progress::default()).await?;
        if survey.lacking > 0 {
            tracing::warn!(
                shards = survey.lacking,
                "devices lack shards that the catalog lists; one may have been wiped or restored from a snapshot, or the catalog from a backup"
            );
        }
        self.summary().await?.advice().inspect(|advice| tracing::warn!("{advice}"));
        Ok(())
    }

    /// The catalog must not be behind the log.
    pub(super) async fn survey_all(&self, occasion: Occasion, progress: &Progress) -> Result<Survey> {
        let catalog = &self.blobs.catalog;
        let is_due = self.is_survey_due().await?;
        let may_have_gone_back = is_due || !self.is_surveyed.load(Ordering::Relaxed);
        let epoch =
            self.collector.reserve.even_if_full(|| self.surveys.begin_epoch(may_have_gone_back)).await?;
        progress.restart(ALL_NAMES);
        let blobs: u64 = self.blobs.catalog.tallies().await?.iter().map(|tally| tally.blobs).sum();
        let (mut survey, mut slices) = (Survey::default(), vec![Slice::default()]);
        while let Some(slice) = slices.pop() {
            let (devices, listed) = (self.blobs.devices.clone(), slice.clone());
            if slice.share_of(blobs) <= SHARDS_PER_SLICE as u64
                && let Some(listing) = blocking(move || Listing::take(&devices, listed)).await?
            {
                self.survey_slice(&listing, slice.names(), occasion, &mut survey, progress).await?;
            } else {
                slices.extend(slice.split().rev());
            }
        }
        survey.silent.sort_unstable();
        survey.silent.dedup();
        // A catalog that has gone back may have lost the commit of such a write.
        if !survey.leased.is_empty() && may_have_gone_back {
            self.blobs.host.sleep(COMMIT_PATIENCE).await;
            for row in
                catalog.some_blobs(&survey.leased).await?.iter().filter(|row| row.state == BlobState::Writing)
            {
                survey.add(self.adopt_leased(row.name, occasion).await?);
            }
        }
        self.is_surveyed.store(true, Ordering::Relaxed);
        if is_due {
            catalog.set(SURVEY_DUE, "").await?;
        }
        if survey.silent.is_empty() && !survey.has_gaps {
            self.collector.reserve.even_if_full(|| self.surveys.move_horizon(epoch)).await?;
        }
        Ok(survey)
    }

    /// A blob is announced before it has shards, and the rows are read after the devices were listed.
    /// So a shard without a row was never announced, or else is gone by now.
    async fn survey_slice(
        &self,
        listing: &Listing,
        slice: RangeInclusive<BlobName>,
        occasion: Occasion,
        survey: &mut Survey,
        progress: &Progress,
    ) -> Result<()> {
        survey.silent.extend((0..listing.0.len()).filter(|&device| listing.0[device].is_none()));
        let mut open = BTreeSet::from_iter(listing.0.iter().flatten().flatten().copied());
        let mut after = slice.start().0.checked_sub(1).map(BlobName);
        loop {
            let mut rows = self.blobs.catalog.blobs(after).await?;
            rows.retain(|row| slice.contains(&row.name));
            let Some(last) = rows.last() else { break };
            after = Some(last.name);
            for row in rows {
                let has_shards = open.remove(&row.name);
                match row.state {
                    BlobState::Live | BlobState::Retired | BlobState::Lingering => {}
                    BlobState::Collected if !has_shards => {}
                    BlobState::Stray(StrayReason::Superseded) if has_shards => {}
                    BlobState::Writing if self.blobs.is_in_use(row.name, row.keep_until) => survey
                        .leased
                        .extend((has_shards && !self.blobs.holds.is_held(row.name)).then_some(row.name)),
                    _ => _ = open.insert(row.name),
                }
                if let Some(blob) = &row.entry {
                    let unlisted = (0..blob.manifest.devices.len())
                        .filter(|&shard| listing.lacks(blob.manifest.devices[shard], row.name));
                    survey.lacking += self.note_absent(blob, unlisted.collect()).await?.len() as u64;
                }
            }
        }
        for name in open {
            progress.reach(names_below(name.0));
            survey.add(self.account_for(name, occasion).await?);
        }
        Ok(())
    }

    /// Accounts for the uploads whose writers are gone.
    pub(in crate::service) async fn settle_uploads(&self) -> Result<()> {
        let mut after = None;
        while let page @ [.., last] = &self.blobs.catalog.blobs_in(BlobState::Writing, after).await?[..] {
            after = Some(last.name);
            for row in page.iter().filter(|row| !self.blobs.is_in_use(row.name, row.keep_until)) {
                if let Outcome::Stray { .. } = self.account_for(row.name, Occasion::Routine).await? {
                    self.summary().await?.advice().inspect(|advice| tracing::warn!("{advice}"));
                }
            }
        }
        Ok(())
    }

    /// Whether a survey is called for, because a device lacks one of the latest writes.
    pub(in crate::service) async fn lacks_latest_shards(&self) -> Result<bool> {
        let (catalog, last_stored) = (&self.blobs.catalog, *self.last_stored.lock());
        let mut latest = Vec::from_iter(catalog.latest_blob().await?);
        if let Some(name) = last_stored.filter(|name| latest.iter().all(|row| row.name != *name)) {
            latest.extend(catalog.blob(name).await?);
        }
        for blob in latest.iter().filter_map(|row| row.entry.as_ref()) {
            if !self.note_absent(blob, (0..blob.manifest.devices.len()).collect()).await?.is_empty() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Looks for some shards of a live blob, and records and returns those that are newly found absent.
    async fn note_absent(&self, blob: &BlobEntry, suspects: ShardSet) -> Result<ShardSet> {
        let (suspects, name) = (suspects.without(blob.damage.missing), blob.manifest.name);
        if suspects.is_empty() {
            return Ok(suspects);
        }
        let absent = self.blobs.look_for(&blob.manifest, suspects).await?.absent;
        // It may have been collected since its row was read.
        if absent.is_empty() || self.blobs.catalog.blob(name).await?.is_none_or(|row| row.entry.is_none()) {
            return Ok(ShardSet::default());
        }
        self.blobs.note_damage(name, move |known| known.with(Damage::missing(absent))).await?;
        Ok(absent)
    }
}

//! Comparing the devices with the catalog, and keeping what the catalog cannot account for.
//!
//! First the catalog replays the segments that it lacks. Then a survey takes back the plain writes that came
//! after those. Whatever else has shards and is not known to have ended is kept for a grace period, and shown.

mod abandoned;
mod catch_up;
mod evidence;
mod examine;
mod follow;
mod inference;
mod locks;
mod rebuild;
mod survey;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use examine::{Occasion, Outcome};
pub use follow::LogPage;
use parking_lot::Mutex;
pub use rebuild::{Leniency, Rebuilt};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::catalog::{BlobState, Clock, LogTable, NameTable, Stray, StrayReason, SurveyTable, UploadTable};
use crate::config::Config;
use crate::device::BlobName;
use crate::service::blobs::Blobs;
use crate::service::blobs::collect::Collector;
use crate::service::log::Log;
use crate::service::ticker::Ticker;
use crate::service::{Result, ServiceError, uncancellable};

#[derive(Debug)]
pub struct Accounting {
    blobs: Blobs,
    surveys: SurveyTable,
    segments: LogTable,
    names: NameTable,
    uploads: UploadTable,
    collector: Arc<Collector>,
    log: Arc<Log>,
    config: Arc<Config>,
    /// Whether a survey has ended since the catalog may last have gone back.
    is_surveyed: AtomicBool,
    /// The latest version that this process acknowledged.
    last_stored: Arc<Mutex<Option<BlobName>>>,
    ticker: Ticker,
}

/// What lies on the devices and belongs to no message.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Unaccounted {
    pub unaccounted_versions: u64,
    pub unaccounted_bytes: u64,
    /// Whether the devices hold writes from before the log that the catalog lacks.
    pub catalog_behind: bool,
}

/// A version that is kept although it belongs to no message.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct UnaccountedVersion {
    /// The name of its shards.
    pub version: String,
    /// The message that it was written for, if that is known. A pack has none.
    pub id: Option<String>,
    pub reason: StrayReason,
    pub stored_bytes: u64,
    /// How much longer the service must run before it is deleted, or null if it is kept until an admin acts.
    pub expires_in_seconds: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct UnaccountedPage {
    pub versions: Vec<UnaccountedVersion>,
    /// The `after` for the next page, or null once a page is empty.
    pub next: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Purged {
    /// How many versions were deleted for good.
    pub purged: u64,
}

impl Unaccounted {
    pub(super) fn advice(&self) -> Option<String> {
        let Self { unaccounted_versions: count, catalog_behind, .. } = *self;
        let remedy = "`tannery unaccounted` lists them, `tannery rebuild-catalog` takes back what it can, and `tannery unaccounted purge` deletes them";
        match (count, catalog_behind) {
            (0, _) => None,
            (_, true) => Some(format!(
                "the catalog is older than its devices, which hold writes that it has lost. Unaccounted versions: {count}, none of which expires. {remedy}"
            )),
            (_, false) => Some(format!(
                "unaccounted versions: {count}. Their writes were cut off, or cannot be read. They are kept for grace_period. {remedy}"
            )),
        }
    }
}

impl Accounting {
    pub(super) fn new(
        blobs: Blobs,
        collector: Arc<Collector>,
        log: Arc<Log>,
        config: Arc<Config>,
        last_stored: Arc<Mutex<Option<BlobName>>>,
    ) -> Self {
        Self {
            surveys: SurveyTable::of(&blobs.catalog),
            segments: LogTable::of(&blobs.catalog),
            names: NameTable::of(&blobs.catalog),
            uploads: UploadTable::of(&blobs.catalog),
            blobs,
            collector,
            log,
            config,
            last_stored,
            is_surveyed: false.into(),
            ticker: Ticker::new(Clock::Grace),
        }
    }

    pub(super) async fn summary(&self) -> Result<Unaccounted> {
        let mut all = Unaccounted::default();
        for count in self.surveys.count_strays().await? {
            all.unaccounted_versions += count.blobs;
            all.unaccounted_bytes += count.stored_bytes;
            all.catalog_behind |= count.reason == StrayReason::Unknown;
        }
        Ok(all)
    }

    pub async fn list(&self, after: Option<BlobName>) -> Result<UnaccountedPage> {
        let (clock, is_behind) =
            (self.blobs.catalog.clock(Clock::Grace).await?, self.summary().await?.catalog_behind);
        let describe = |stray: Stray| UnaccountedVersion {
            version: stray.name.into(),
            expires_in_seconds: self
                .time_left(&stray, clock)
                .filter(|_| !is_behind)
                .map(|left| left.as_secs()),
            id: stray.owner.as_ref().and_then(|owner| owner.message()).map(|id| id.as_str().into()),
            reason: stray.reason,
            stored_bytes: stray.stored_bytes,
        };
        let versions: Vec<_> = self.surveys.strays(after).await?.into_iter().map(describe).collect();
        Ok(UnaccountedPage { next: versions.last().map(|last| last.version.clone()), versions })
    }

    fn time_left(&self, stray: &Stray, clock: Duration) -> Option<Duration> {
        let expires = !matches!(stray.reason, StrayReason::Unknown | StrayReason::Unreadable);
        expires.then(|| (stray.found_at + self.config.grace_period).saturating_sub(clock))
    }

    /// Deletes one unaccounted version, or all of them, without waiting for the grace period.
    pub async fn purge(self: &Arc<Self>, only: Option<BlobName>) -> Result<Purged> {
        let accounting = self.clone();
        uncancellable(async move {
            let mut purged = 0;
            match only {
                Some(version) => match accounting.blobs.catalog.blob(version).await?.map(|row| row.state) {
                    Some(BlobState::Stray(reason)) if accounting.may_be_locked(version, reason).await? => {
                        return Err(ServiceError::Locked);
                    }
                    Some(BlobState::Stray(reason)) => {
                        purged += u64::from(accounting.discard(version, reason).await?)
                    }
                    _ => {
                        return Err(ServiceError::OutOfRange(format!(
                            "there is no unaccounted version {version}"
                        )));
                    }
                },
                None => {
                    let mut after = None;
                    while let page @ [.., last] = &accounting.surveys.strays(after).await?[..] {
                        after = Some(last.name);
                        for stray in page {
                            purged += u64::from(accounting.discard(stray.name, stray.reason).await?);
                        }
                    }
                }
            }
            Ok(Purged { purged })
        })
        .await
    }

    async fn discard(&self, name: BlobName, reason: StrayReason) -> Result<bool> {
        if self.may_be_locked(name, reason).await? {
            tracing::info!(%name, "keeping an unaccounted version that may be locked");
            return Ok(false);
        }
        let is_retired = self
            .collector
            .reserve
            .even_if_full(|| self.blobs.catalog.retire(name, Some(BlobState::Stray(reason))))
            .await?;
        if is_retired {
            tracing::warn!(%name, reason = reason.as_str(), "deleting an unaccounted version");
            self.collector.collect(name).await;
        }
        Ok(is_retired)
    }

    /// Lets the unaccounted versions age, and deletes those whose grace is over. Each is looked at
    /// once more first, and stays unless every device answers and the catalog can be believed.
    pub(super) async fn expire(&self) -> Result<()> {
        let summary = self.summary().await?;
        if summary.unaccounted_versions == 0 || summary.catalog_behind {
            return self.ticker.look(&self.blobs.catalog).await.map(drop);
        }
        let (clock, mut after) = (self.ticker.tick(&self.blobs.catalog).await?, None);
        while let page @ [.., last] = &self.surveys.strays(after).await?[..] {
            after = Some(last.name);
            for stray in page.iter().filter(|stray| self.time_left(stray, clock) == Some(Duration::ZERO)) {
                let (reason, is_conclusive) = (stray.reason, true);
                if self.account_for(stray.name, Occasion::Routine).await?
                    == (Outcome::Stray { reason, is_conclusive })
                {
                    self.discard(stray.name, reason).await?;
                }
            }
        }
        Ok(())
    }
}

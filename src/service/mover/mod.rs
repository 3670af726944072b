//! Making blobs as the settings want them: in their code, on their devices, under the newest key.
//!
//! What is wanted is kept in the catalog. So every front end takes part, each claiming one blob at a
//! time, and work that was cut off goes on after a restart.

mod compact;
mod drain;
mod plan;

use std::sync::Arc;
use std::time::Duration;

pub use compact::CompactReport;
use futures_util::{StreamExt, stream};
use plan::{Plan, Planner, Scope};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::blob::{Sizing, check_bytes};
use crate::catalog::{BlobEntry, BlobRow, Tally};
use crate::config::Config;
use crate::device::{Duty, Version};
use crate::id::MessageId;
use crate::service::blobs::Blobs;
use crate::service::blobs::collect::Collector;
use crate::service::blobs::homes::Roster;
use crate::service::meters::metrics::Metrics;
use crate::service::meters::progress::{Progress, TaskKind, Tasks};
use crate::service::write::{Destination, Repacking, Uploads};
use crate::service::{Result, ServiceError, all_of, blocking, uncancellable};

/// The setting that says that a migration is wanted, and towards what. Otherwise it is empty.
const MIGRATION_KEY: &str = "migration";
const PAUSE: Duration = Duration::from_millis(500);
/// A report names at most this many different reasons.
const MAX_REASONS: usize = 10;

/// What a migration or a drain did, or with `dry_run` would do.
#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
pub struct MoveReport {
    /// The blobs that this front end wrote anew. An object has one, or one for each part, and small objects share one.
    pub moved: u64,
    /// Their size on the devices before, all of which is read and then freed.
    pub bytes_freed: u64,
    /// Their size afterwards. For a dry run it is an estimate.
    pub bytes_written: u64,
    /// The blobs that differ from the settings only in what their writers chose.
    pub left_as_chosen: u64,
    /// The blobs that should have moved and did not.
    pub failed: u64,
    /// Why.
    pub reasons: Vec<String>,
    pub dry_run: bool,
}

#[derive(Debug)]
pub struct Mover {
    pub(in crate::service) config: Arc<Config>,
    pub(in crate::service) blobs: Blobs,
    pub(in crate::service) uploads: Arc<Uploads>,
    pub(in crate::service) collector: Arc<Collector>,
    pub(in crate::service) tasks: Arc<Tasks>,
    /// How many blobs move at once.
    pub(in crate::service) workers: usize,
    /// Only one job runs in a process.
    pub(in crate::service) turn: tokio::sync::Mutex<()>,
    /// The same for compactions. It holds the last of the unpacked objects that the background has looked at.
    pub(in crate::service) compaction: tokio::sync::Mutex<Option<Version>>,
    pub(in crate::service) metrics: Arc<Metrics>,
}

/// What became of one blob.
enum Step {
    Nothing,
    Left,
    Moved {
        before: u64,
        after: u64,
    },
    /// Somebody else is working on it, or the room for it is about to come free.
    Later,
    Failed(String),
}

impl Mover {
    /// Returns when all is done that can be. With `all`, it overrides what writers chose.
    pub async fn migrate(self: &Arc<Self>, all: bool, dry_run: bool) -> Result<MoveReport> {
        let (mover, scope) = (self.clone(), Scope::Everything { overrides: all });
        if dry_run {
            return self.forecast(scope, Roster::of(&self.blobs.devices)).await;
        }
        uncancellable(async move {
            let _turn = mover.turn.lock().await;
            mover.blobs.catalog.set(MIGRATION_KEY, &mover.goal(all)).await?;
            let report = mover.run(scope, TaskKind::Migrate, String::new()).await?;
            mover.blobs.catalog.set(MIGRATION_KEY, "").await?;
            Ok(report)
        })
        .await
    }

    /// Joins in whatever was asked of another front end, or of this one before a restart. Says whether there was any.
    pub(in crate::service) async fn help(&self) -> Result<bool> {
        let Ok(_turn) = self.turn.try_lock() else { return Ok(false) };
        let catalog = &self.blobs.catalog;
        let wanted = catalog.settings().await?.remove(MIGRATION_KEY).unwrap_or_default();
        if let Some(overrides) = [false, true].into_iter().find(|&all| self.goal(all) == wanted) {
            self.run(Scope::Everything { overrides }, TaskKind::Migrate, String::new()).await?;
            catalog.set_if(MIGRATION_KEY, &wanted, "").await?;
            return Ok(true);
        }
        let draining = self.blobs.devices.health().iter().position(|health| health.duty == Duty::Draining);
        if let Some(device) = draining {
            self.run(Scope::Draining, TaskKind::Drain, device.to_string()).await?;
        }
        Ok(draining.is_some())
    }

    /// A front end with other settings must not join in, or the two would undo each other's work for ever.
    fn goal(&self, all: bool) -> String {
        let key = self.blobs.keys.newest().map(|key| key.id());
        serde_json::json!({ "all": all, "parity": self.config.parity, "key": key, "zones": self.config.zones }).to_string()
    }

    /// Makes passes until one leaves nothing for later.
    async fn run(&self, scope: Scope, kind: TaskKind, subject: String) -> Result<MoveReport> {
        let (progress, mut report) = (self.tasks.start(kind, subject), MoveReport::default());
        let concerned = self.concerned(scope, &Arc::new(Roster::of(&self.blobs.devices))).await?;
        progress.expect(concerned.iter().map(|tally| tally.blob_bytes).sum());
        loop {
            report = MoveReport { left_as_chosen: 0, failed: 0, reasons: Vec::new(), ..report };
            let (roster, moved) = (Roster::of(&self.blobs.devices), report.moved);
            let has_left_some = self.pass(scope, roster, &mut report, &progress).await?;
            // A blob's profile may change under a pass, which then misses it.
            if !has_left_some && report.moved == moved {
                return Ok(report);
            }
            if has_left_some && report.moved == moved {
                // One client at a time runs in a simulation, so there a claim would never end.
                if self.blobs.is_sequential {
                    return Ok(report);
                }
                tokio::time::sleep(PAUSE).await;
            }
        }
    }

    async fn forecast(&self, scope: Scope, roster: Roster) -> Result<MoveReport> {
        let mut report = MoveReport { dry_run: true, ..MoveReport::default() };
        self.pass(scope, roster, &mut report, &Progress::default()).await?;
        Ok(report)
    }

    /// Says whether it has left any blob for later.
    async fn pass(
        &self,
        scope: Scope,
        roster: Roster,
        report: &mut MoveReport,
        progress: &Progress,
    ) -> Result<bool> {
        let (catalog, roster, mut has_left_some) = (&self.blobs.catalog, Arc::new(roster), false);
        // A rebuild believes nothing that a journal without a seal says of a sealed version, so journals move first.
        let (journals, _) = catalog.smaller_than(&MessageId::journal(), i64::MAX as u64).await?;
        let rows = catalog.some_blobs(&Vec::from_iter(journals.iter().map(|journal| journal.blob))).await?;
        has_left_some |= self.move_page(scope, &roster, rows, report, progress).await?;
        for tally in self.concerned(scope, &roster).await? {
            let mut after = None;
            loop {
                let mut rows = catalog.blobs_with(tally.profile, after).await?;
                let Some(last) = rows.last() else { break };
                after = Some(last.version);
                rows.retain(|row| journals.iter().all(|journal| journal.blob != row.version));
                has_left_some |= self.move_page(scope, &roster, rows, report, progress).await?;
            }
        }
        Ok(has_left_some)
    }

    async fn move_page(
        &self,
        scope: Scope,
        roster: &Arc<Roster>,
        rows: Vec<BlobRow>,
        report: &mut MoveReport,
        progress: &Progress,
    ) -> Result<bool> {
        let plans = self.with_planner(scope, roster, move |planner| {
            let blobs = rows.into_iter().filter_map(|row| row.entry);
            blobs
                .map(|blob| Ok((planner.for_blob(&blob.profile(), &blob.manifest)?, blob)))
                .collect::<Result<Vec<_>>>()
        });
        let dry_run = report.dry_run;
        let steps =
            stream::iter(plans.await?).map(|(plan, blob)| self.carry_out(plan, blob, dry_run, progress));
        let steps = all_of(steps.buffer_unordered(self.workers)).await?;
        let has_left_some = steps.iter().any(|step| matches!(step, Step::Later));
        steps.into_iter().for_each(|step| report.add(step));
        Ok(has_left_some)
    }

    /// The profiles that may have blobs to move.
    async fn concerned(&self, scope: Scope, roster: &Arc<Roster>) -> Result<Vec<Tally>> {
        let tallies = self.blobs.catalog.tallies().await?;
        let choose = move |planner: &Planner| {
            let mut concerned = Vec::new();
            for tally in tallies {
                if tally.blob_profile().map(|profile| planner.concerns(profile)).transpose()? == Some(true) {
                    concerned.push(tally);
                }
            }
            Ok(concerned)
        };
        self.with_planner(scope, roster, choose).await
    }

    async fn with_planner<T: Send + 'static>(
        &self,
        scope: Scope,
        roster: &Arc<Roster>,
        work: impl FnOnce(&Planner) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (roster, keys, parity) = (roster.clone(), self.blobs.keys.clone(), self.config.parity);
        blocking(move || work(&Planner { scope, roster: &roster, keys: &keys, parity })).await?
    }

    async fn carry_out(
        &self,
        plan: Plan,
        blob: BlobEntry,
        dry_run: bool,
        progress: &Progress,
    ) -> Result<Step> {
        let step = match plan {
            Plan::Stay => Step::Nothing,
            Plan::StayAsChosen => Step::Left,
            Plan::Refuse(reason) => Step::Failed(reason),
            Plan::Move(to) if dry_run => {
                let size = blob.manifest.size;
                let estimate = move || {
                    Sizing::new(to.choice, to.is_sealed)
                        .map(|sizing| sizing.stored_bytes(size, check_bytes(to.is_sealed)))
                };
                match blocking(estimate).await? {
                    Ok(after) => Step::Moved { before: blob.stored_bytes, after },
                    Err(error) => Step::Failed(error.to_string()),
                }
            }
            Plan::Move(to) => self.claim_and_move(&blob, to).await?,
        };
        if matches!(step, Step::Moved { .. }) {
            progress.advance(blob.stored_bytes);
        }
        Ok(step)
    }

    async fn claim_and_move(&self, blob: &BlobEntry, to: Destination) -> Result<Step> {
        let (catalog, version) = (&self.blobs.catalog, blob.version());
        if !catalog.faulty_users(version).await?.is_empty() {
            return Ok(Step::Failed("they have injected faults; clear or repair those".into()));
        }
        if !self.blobs.claim(blob, self.config.scrub_rate).await? {
            return Ok(Step::Later);
        }
        let moved = if blob.manifest.id.is_shared() {
            self.rewrite_shared(blob).await
        } else {
            let Some(old) = self.blobs.open(version).await? else { return Ok(Step::Nothing) };
            self.uploads.write_successor(&old, to).await
        };
        let error = match moved {
            Ok(Some(after)) => {
                self.collector.collect(&[version]).await;
                return Ok(Step::Moved { before: blob.stored_bytes, after });
            }
            Ok(None) => None,
            Err(error) => Some(error),
        };
        catalog.reclaim(version, 0).await?;
        Ok(match error {
            None | Some(ServiceError::Busy(_)) => Step::Later,
            Some(ServiceError::StorageFull(_)) if self.collector.is_freeing_space().await? => Step::Later,
            Some(error) => {
                tracing::error!(id = %blob.manifest.id, %error, "could not move a blob");
                Step::Failed(error.to_string())
            }
        })
    }

    /// A pack or a journal moves by being written anew, without what is unused.
    async fn rewrite_shared(&self, blob: &BlobEntry) -> Result<Option<u64>> {
        let (sources, size) = ([blob.version()], blob.manifest.size);
        let mut rewritten = match blob.manifest.is_pack() {
            true => {
                self.uploads
                    .repack(&sources, Repacking { is_strict: true, spares_faults: false, size })
                    .await?
            }
            false => self.uploads.write_journal(Some(&sources), true).await?,
        };
        match rewritten.failures.pop() {
            Some(reason) => Err(ServiceError::Interrupted(reason)),
            None => Ok((!rewritten.freed.is_empty()).then_some(rewritten.bytes_written)),
        }
    }
}

impl MoveReport {
    fn add(&mut self, step: Step) {
        match step {
            Step::Nothing | Step::Later => {}
            Step::Left => self.left_as_chosen += 1,
            Step::Moved { before, after } => {
                self.moved += 1;
                self.bytes_freed += before;
                self.bytes_written += after;
            }
            Step::Failed(reason) => {
                self.failed += 1;
                if self.reasons.len() < MAX_REASONS && !self.reasons.contains(&reason) {
                    self.reasons.push(reason);
                }
            }
        }
    }
}

//! Making blobs as the settings want them: in their code, on their devices, under the newest key.
//!
//! What is wanted is kept in the catalog. So every front end takes part, each leasing one blob at a
//! time, and work that was cut off goes on after a restart.

mod compact;
mod drain;
mod lease;
mod plan;
mod report;

use std::sync::Arc;
use std::time::Duration;

pub use compact::CompactReport;
use futures_util::{StreamExt, stream};
use lease::Leases;
use plan::{Plan, Planner, Scope};
pub use report::MoveReport;
use report::{Pass, Step};

use crate::blob::{Owner, Sizing};
use crate::catalog::{BlobEntry, BlobRow, Finding, Tally};
use crate::config::Config;
use crate::device::{Duty, Purpose};
use crate::service::blobs::Blobs;
use crate::service::blobs::collect::Collector;
use crate::service::blobs::homes::Roster;
use crate::service::blobs::pace::{Pace, weight};
use crate::service::log::Log;
use crate::service::meters::metrics::Metrics;
use crate::service::meters::progress::{Progress, TaskKind, Tasks};
use crate::service::write::{Destination, Drafts, Repacking, Rewriter};
use crate::service::{Result, ServiceError, all_of, blocking, uncancellable};

/// The setting that says that a migration is wanted, and towards what. Otherwise it is empty.
const MIGRATION_KEY: &str = "migration";
const PAUSE: Duration = Duration::from_millis(500);
const BLOBS_AT_ONCE: usize = 2;

/// How many passes a blob is tried for if others came between, and if the room for it waits for a lease to end.
const PASSES_FOR_A_RACE: usize = 3;
const PASSES_FOR_ROOM: usize = 300;

#[derive(Debug)]
pub struct Mover {
    config: Arc<Config>,
    blobs: Blobs,
    rewriter: Rewriter,
    log: Arc<Log>,
    collector: Arc<Collector>,
    tasks: Arc<Tasks>,
    metrics: Arc<Metrics>,
    pace: Arc<Pace>,
    leases: Leases,
    /// Each running migration or drain holds a clone.
    jobs: Arc<()>,
    /// Held while a drain is checked and begun, so that two cannot each count on the other's device.
    duties: tokio::sync::Mutex<()>,
    /// Only one compaction runs in a process.
    compaction: tokio::sync::Mutex<compact::Memory>,
}

impl Mover {
    pub(in crate::service) fn new(rewriter: Rewriter, log: Arc<Log>, tasks: Arc<Tasks>) -> Self {
        let Drafts { config, blobs, collector, .. } = &rewriter.drafts;
        let (jobs, duties, compaction) = Default::default();
        Self {
            config: config.clone(),
            blobs: blobs.clone(),
            collector: collector.clone(),
            tasks,
            pace: Arc::new(Pace::new(config.move_rate, blobs.clients.clone())),
            leases: Leases::new(blobs.catalog.clone()),
            metrics: rewriter.recovery.metrics.clone(),
            rewriter,
            log,
            jobs,
            duties,
            compaction,
        }
    }

    /// Returns when all is done that can be. With `all`, it overrides what writers chose.
    pub async fn migrate(self: &Arc<Self>, all: bool, dry_run: bool) -> Result<MoveReport> {
        let (mover, scope) = (self.clone(), Scope::Everything { overrides: all });
        if dry_run {
            return Ok(self.forecast(scope, Roster::of(&self.blobs.devices)).await?.report);
        }
        uncancellable(async move {
            let (_job, catalog, goal) = (mover.jobs.clone(), &mover.blobs.catalog, mover.goal(all));
            catalog.set(MIGRATION_KEY, &goal).await?;
            let progress = mover.tasks.start(TaskKind::Migrate, String::new());
            let report = mover.run(scope, MoveReport::default(), &progress).await?;
            catalog.set_if(MIGRATION_KEY, &goal, "").await?;
            Ok(report)
        })
        .await
    }

    /// Joins in whatever was asked of another front end, or of this one before a restart, if there is anything.
    pub(in crate::service) async fn help(&self) -> Result<Option<MoveReport>> {
        let catalog = &self.blobs.catalog;
        let wanted = catalog.settings().await?.remove(MIGRATION_KEY).unwrap_or_default();
        if Arc::strong_count(&self.jobs) > 1 {
            return Ok(None);
        }
        if let Some(overrides) = [false, true].into_iter().find(|&all| self.goal(all) == wanted) {
            let progress = self.tasks.start(TaskKind::Migrate, String::new());
            let report = self.run(Scope::Everything { overrides }, MoveReport::default(), &progress).await?;
            catalog.set_if(MIGRATION_KEY, &wanted, "").await?;
            return Ok(Some(report));
        }
        let health = self.blobs.devices.health();
        let draining =
            Vec::from_iter((0..health.len()).filter(|&device| health[device].duty == Duty::Draining));
        if draining.is_empty() {
            return self.even_out().await;
        }
        let progress = self.tasks.start(TaskKind::Drain, drain::listed(&draining));
        self.run(Scope::Draining, MoveReport::default(), &progress).await.map(Some)
    }

    async fn even_out(&self) -> Result<Option<MoveReport>> {
        let roster = Arc::new(Roster::of(&self.blobs.devices));
        if !roster.can_even_out() || self.concerned(Scope::Makeshifts, &roster).await?.is_empty() {
            return Ok(None);
        }
        let progress = self.tasks.start(TaskKind::Migrate, String::new());
        let report = self.run(Scope::Makeshifts, MoveReport::default(), &progress).await?;
        // What failed for want of a node is due again as soon as that is back.
        Ok(Roster::of(&self.blobs.devices).can_even_out().then_some(report))
    }

    /// A front end with other settings must not join in, or the two would undo each other's work for ever.
    fn goal(&self, all: bool) -> String {
        let key = self.blobs.keys.newest().map(|key| key.id());
        serde_json::json!({ "all": all, "parity": self.config.parity, "key": key, "zones": self.config.zones }).to_string()
    }

    /// Makes passes until one has nothing left to hope for.
    async fn run(&self, scope: Scope, mut report: MoveReport, progress: &Progress) -> Result<MoveReport> {
        let concerned = self.concerned(scope, &Arc::new(Roster::of(&self.blobs.devices))).await?;
        progress.expect(report.bytes_freed + concerned.iter().map(|tally| tally.blob_bytes).sum::<u64>());
        let mut idle_passes = 0;
        loop {
            let pass = self.pass(scope, Roster::of(&self.blobs.devices), report, progress).await?;
            report = pass.report;
            self.log.flush_and_collect().await?;
            // A blob's profile may change under a pass, which then misses it.
            if pass.has_moved_any {
                idle_passes = 0;
            } else if idle_passes < pass.patience {
                idle_passes += 1;
                if pass.patience == PASSES_FOR_ROOM {
                    self.blobs.end_needless_leases().await?;
                }
                self.blobs.host.sleep(PAUSE).await;
            } else {
                return self.move_log(scope, report).await;
            }
        }
    }

    /// The log moves by a checkpoint. It comes last, since it is as tolerant as any data that is left.
    async fn move_log(&self, scope: Scope, mut report: MoveReport) -> Result<MoveReport> {
        let moved = match scope {
            Scope::Draining | Scope::Makeshifts => self.log.checkpoint_if_due().await,
            Scope::Everything { .. } => self.log.checkpoint().await,
        };
        if let Err(error) = moved {
            report.fail(format!("the log: {error}"));
        }
        self.log.flush_and_collect().await.map(|()| report)
    }

    async fn forecast(&self, scope: Scope, roster: Roster) -> Result<Pass> {
        self.pass(scope, roster, MoveReport { dry_run: true, ..MoveReport::default() }, &Progress::default())
            .await
    }

    async fn pass(
        &self,
        scope: Scope,
        roster: Roster,
        so_far: MoveReport,
        progress: &Progress,
    ) -> Result<Pass> {
        let (catalog, roster, mut pass) = (&self.blobs.catalog, Arc::new(roster), Pass::after(so_far));
        for tally in self.concerned(scope, &roster).await? {
            let mut after = None;
            loop {
                let mut rows = catalog.blobs_with(tally.profile, after).await?;
                let Some(last) = rows.last() else { break };
                after = Some(last.name);
                // Journals go with the first checkpoint.
                rows.retain(|row| {
                    row.entry.as_ref().is_some_and(|blob| blob.manifest.owner != Owner::Journal)
                });
                self.move_page(scope, &roster, rows, &mut pass, progress).await?;
            }
        }
        Ok(pass)
    }

    async fn move_page(
        &self,
        scope: Scope,
        roster: &Arc<Roster>,
        rows: Vec<BlobRow>,
        pass: &mut Pass,
        progress: &Progress,
    ) -> Result<()> {
        let plans = self.with_planner(scope, roster, move |planner| {
            let blobs = rows.into_iter().filter_map(|row| row.entry);
            blobs
                .map(|blob| Ok((planner.for_blob(&blob.profile(), &blob.manifest)?, blob)))
                .collect::<Result<Vec<_>>>()
        });
        let dry_run = pass.report.dry_run;
        let steps =
            stream::iter(plans.await?).map(|(plan, blob)| self.carry_out(plan, blob, dry_run, progress));
        let steps = all_of(steps.buffer_unordered(self.blobs.at_once(BLOBS_AT_ONCE))).await?;
        steps.into_iter().for_each(|step| pass.add(step));
        Ok(())
    }

    /// The profiles that may have blobs to move.
    async fn concerned(&self, scope: Scope, roster: &Arc<Roster>) -> Result<Vec<Tally>> {
        let tallies = self.blobs.catalog.tallies().await?;
        let choose = move |planner: &Planner| {
            let mut concerned = Vec::new();
            for tally in tallies {
                if tally
                    .blob_profile()
                    .filter(|profile| !profile.is_segment)
                    .map(|profile| planner.concerns(profile))
                    .transpose()?
                    == Some(true)
                {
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
            Plan::Refuse(reason) => Step::Refused(reason),
            Plan::Unreadable(reason) => Step::Failed(reason),
            Plan::Move(_) if blob.damage.finding == Finding::Destroyed && !blob.manifest.is_pack() => {
                Step::Failed(destroyed(&blob))
            }
            Plan::Move(to) if dry_run => {
                let size = blob.manifest.size;
                let estimate =
                    move || Sizing::new(to.choice, to.is_sealed).map(|sizing| sizing.stored_bytes(size));
                match blocking(estimate).await? {
                    Ok(after) => Step::Moved { before: blob.stored_bytes, after },
                    Err(error) => Step::Failed(error.to_string()),
                }
            }
            Plan::Move(to) => {
                self.leases.with(blob.name(), self.move_blob(&blob, to)).await?.unwrap_or(Ok(Step::Taken))?
            }
        };
        if matches!(step, Step::Moved { .. }) {
            progress.advance(blob.stored_bytes);
        }
        Ok(step)
    }

    async fn move_blob(&self, blob: &BlobEntry, to: Destination) -> Result<Step> {
        let (id, version) = (&blob.manifest.owner, blob.name());
        let moved = if blob.manifest.is_pack() {
            self.rewrite_pack(blob).await
        } else {
            let Some(old) = self.blobs.open(version).await? else { return Ok(Step::Nothing) };
            self.rewriter.write_successor(&old, to, &self.pace).await.map(Ok)
        };
        Ok(match moved {
            Ok(Ok(Some(after))) => Step::Moved { before: blob.stored_bytes, after },
            Ok(Ok(None)) => match self.blobs.catalog.blob(version).await?.and_then(|row| row.entry) {
                Some(_) => {
                    Step::Hindered(format!("{id}: it kept changing while it was moved"), PASSES_FOR_A_RACE)
                }
                // Its bytes may have gone to another blob that has to move.
                None => Step::Taken,
            },
            Ok(Err(reason)) => Step::Failed(reason),
            Err(error @ ServiceError::Busy(_)) => Step::Hindered(error.to_string(), PASSES_FOR_A_RACE),
            Err(error @ ServiceError::StorageFull(_)) if self.collector.is_freeing_space().await? => {
                Step::Hindered(error.to_string(), PASSES_FOR_ROOM)
            }
            Err(error @ (ServiceError::StorageFull(_) | ServiceError::DevicesUnavailable(_))) => {
                Step::Failed(error.to_string())
            }
            Err(ServiceError::Destroyed { .. }) => Step::Failed(destroyed(blob)),
            Err(error) => {
                tracing::error!(%id, %error, "could not move a blob");
                Step::Failed(format!("{id}: {error}"))
            }
        })
    }

    /// A pack moves by being written anew, without what is unused. Some members may have to stay.
    async fn rewrite_pack(&self, blob: &BlobEntry) -> Result<std::result::Result<Option<u64>, String>> {
        let (sources, size, purpose, stint) =
            ([blob.name()], blob.manifest.size, Purpose::Upkeep, self.pace.begin());
        let mut rewritten = self.rewriter.repack(&sources, Repacking { purpose, size }).await?;
        self.pace.rest(stint, weight(blob.stored_bytes, blob.manifest.devices.len() as u64)).await;
        Ok(rewritten
            .failures
            .pop()
            .map_or(Ok((!rewritten.freed.is_empty()).then_some(rewritten.bytes_written)), Err))
    }
}

fn destroyed(blob: &BlobEntry) -> String {
    format!("{}: damaged beyond recovery; `tannery get --salvage` saves what is left", blob.manifest.owner)
}

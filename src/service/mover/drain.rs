//! Moving everything off some devices, so that they can be unplugged.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::plan::Scope;
use super::{MoveReport, Mover, PAUSE};
use crate::blob::CodeRequest;
use crate::catalog::{Tally, Unfinished};
use crate::device::Duty;
use crate::service::blobs::homes::Roster;
use crate::service::meters::progress::TaskKind;
use crate::service::{Result, ServiceError, uncancellable};

/// Every front end has learnt of a new duty after this long.
const NEWS_TIME: Duration = Duration::from_secs(5);

/// How long a drain that has moved all else waits for the uploads that had chosen its devices.
const UPLOAD_PATIENCE: Duration = Duration::from_secs(5);

impl Mover {
    /// Unless the report has failures, the devices may be unplugged afterwards.
    pub async fn drain(self: &Arc<Self>, numbers: &[u64]) -> Result<MoveReport> {
        let check = |&number| ServiceError::check_index("device", number, self.blobs.devices.count());
        let devices = Vec::from_iter(numbers.iter().map(check).collect::<Result<BTreeSet<_>>>()?);
        let mover = self.clone();
        uncancellable(async move { mover.drain_to_the_end(&devices).await }).await
    }

    async fn drain_to_the_end(&self, devices: &[usize]) -> Result<MoveReport> {
        let (_job, progress) = (self.jobs.clone(), self.tasks.start(TaskKind::Drain, listed(devices)));
        self.begin_drain(devices).await?;
        let is_known =
            Instant::now() + if self.blobs.catalog.is_shared() { NEWS_TIME } else { Duration::ZERO };
        let report = self.run(Scope::Draining, MoveReport::default(), &progress).await?;
        tokio::time::sleep_until(is_known).await;

        // An upload that is not among these has committed, and so the last run finds its blob.
        let (deadline, mut uploads) = (Instant::now() + UPLOAD_PATIENCE, self.writing_to(devices).await?);
        while !uploads.is_empty() && Instant::now() < deadline {
            tokio::time::sleep(PAUSE).await;
            uploads = self.writing_to(devices).await?;
        }
        let mut report = self.run(Scope::Draining, report, &progress).await?;
        for Unfinished { owner, blob, .. } in uploads {
            let name = owner.map_or(blob.to_string(), |owner| owner.to_string());
            report.fail(format!("{name}: its upload began before the drain; drain again when it has ended"));
        }
        let tallies = self.blobs.catalog.tallies().await?;
        let mut segments = tallies.iter().filter_map(Tally::blob_profile).filter(|blob| blob.is_segment);
        if report.failed == 0
            && segments.any(|segment| segment.devices.iter().any(|home| devices.contains(home)))
        {
            report.fail("the log: some of it is still there; drain again".into());
        }
        if report.failed == 0 {
            for &device in devices {
                self.blobs.end_drain(device).await?;
                if self.blobs.devices.health()[device].duty != Duty::Drained {
                    return Err(ServiceError::Conflict(format!(
                        "the drain of device {device} was called off"
                    )));
                }
            }
            self.log.flush().await?;
        }
        Ok(report)
    }

    /// Refuses unless the other devices can keep the tolerance.
    async fn begin_drain(&self, devices: &[usize]) -> Result<()> {
        let _turn = self.duties.lock().await;
        let noun = if devices.len() == 1 { "device" } else { "devices" };
        let refusal = |reason: String| {
            ServiceError::Conflict(format!("{noun} {} cannot be drained: {reason}", listed(devices)))
        };
        let mut roster = Roster::of(&self.blobs.devices);
        devices.iter().for_each(|&device| roster.0[device].duty = Duty::Draining);
        if roster.shards() == 0 {
            return Err(refusal("no other would be left".into()));
        }
        CodeRequest::default()
            .resolve(self.config.parity, roster.shards())
            .map_err(|error| refusal(error.to_string()))?;
        if let Some(reason) = self.forecast(Scope::Draining, roster).await?.refusal {
            return Err(refusal(format!("some blobs cannot move: {reason}")));
        }
        for &device in devices {
            self.blobs.set_duty(device, Duty::Draining).await?;
        }
        Ok(())
    }

    /// The blobs whose writers are alive, and have chosen one of these devices.
    async fn writing_to(&self, devices: &[usize]) -> Result<Vec<Unfinished>> {
        let (mut writing, mut after) = (Vec::new(), None);
        while let page @ [.., last] = &self.blobs.catalog.unfinished(after).await?[..] {
            after = Some(last.blob);
            let is_in_the_way = |row: &&Unfinished| {
                row.homes.iter().any(|home| devices.contains(home))
                    && self.blobs.is_in_use(row.blob, row.keep_until)
            };
            writing.extend(page.iter().filter(is_in_the_way).cloned());
        }
        Ok(writing)
    }
}

/// As the route takes them, and as the task is named.
pub(super) fn listed(devices: &[usize]) -> String {
    Vec::from_iter(devices.iter().map(usize::to_string)).join(",")
}

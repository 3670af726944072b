//! Moving everything off a device, so that it can be unplugged.

use std::sync::Arc;
use std::time::Duration;

use super::plan::Scope;
use super::{MoveReport, Mover, PAUSE};
use crate::blob::CodeRequest;
use crate::catalog::BlobState;
use crate::device::{Duty, Version};
use crate::service::blobs::homes::Roster;
use crate::service::meters::progress::TaskKind;
use crate::service::{Result, ServiceError, uncancellable};

/// Every front end has learnt of a new duty after this long.
const NEWS_TIME: Duration = Duration::from_secs(5);

impl Mover {
    /// Unless the report has failures, the device may be unplugged afterwards.
    pub async fn drain(self: &Arc<Self>, number: u64) -> Result<MoveReport> {
        let number = ServiceError::check_index("device", number, self.blobs.devices.count())?;
        let mover = self.clone();
        uncancellable(async move {
            let _turn = mover.turn.lock().await;
            mover.check_that_the_rest_will_do(number).await?;
            mover.blobs.set_duty(number, Duty::Draining).await?;
            if mover.blobs.catalog.is_shared() {
                tokio::time::sleep(NEWS_TIME).await;
            }
            // These uploads may have chosen the device.
            mover.outlast(BlobState::Writing).await?;
            let report = mover.run(Scope::Draining, TaskKind::Drain, number.to_string()).await?;
            if report.failed == 0 {
                // These blobs may still have readers.
                mover.outlast(BlobState::Retired).await?;
                mover.blobs.set_duty(number, Duty::Drained).await?;
            }
            Ok(report)
        })
        .await
    }

    async fn check_that_the_rest_will_do(&self, number: usize) -> Result<()> {
        let refusal =
            |reason: String| ServiceError::Conflict(format!("device {number} cannot be drained: {reason}"));
        let mut roster = Roster::of(&self.blobs.devices);
        roster.0[number].duty = Duty::Draining;
        if roster.shards() == 0 {
            return Err(refusal("it is the last one".into()));
        }
        CodeRequest::default()
            .resolve(self.config.parity, roster.shards())
            .map_err(|error| refusal(error.to_string()))?;
        let MoveReport { failed, reasons, .. } = self.forecast(Scope::Draining, roster).await?;
        match failed {
            0 => Ok(()),
            _ => Err(refusal(format!("{failed} of its blobs cannot move: {}", reasons.join("; ")))),
        }
    }

    /// Waits until none of the blobs that are in a state now is so any more.
    async fn outlast(&self, state: BlobState) -> Result<()> {
        let (catalog, mut after) = (&self.blobs.catalog, None);
        while let page @ [.., last] = &catalog.blobs_in(state, after).await?[..] {
            after = Some(last.version);
            let versions: Vec<Version> = page.iter().map(|row| row.version).collect();
            while catalog.some_blobs(&versions).await?.iter().any(|row| row.state == state) {
                tokio::time::sleep(PAUSE).await;
            }
        }
        Ok(())
    }
}

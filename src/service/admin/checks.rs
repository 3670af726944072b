//! Repairing and auditing a whole message, as it is seen through its injected faults.

use std::sync::Arc;

use super::inject::Injector;
use crate::catalog::Which;
use crate::id::MessageId;
use crate::service::blobs::live::OpenBlob;
use crate::service::meters::progress::{TaskKind, TaskList};
use crate::service::names::index::Index;
use crate::service::names::message::OpenMessage;
use crate::service::upkeep::audit::{AuditReport, Audits};
use crate::service::upkeep::repair::{RepairMode, RepairReport, Repairs};
use crate::service::{Result, uncancellable};

#[derive(Debug, Clone)]
pub struct Checks {
    pub(in crate::service) index: Arc<Index>,
    pub(in crate::service) repairs: Repairs,
    pub(in crate::service) audits: Audits,
    pub(in crate::service) injector: Injector,
}

impl Checks {
    /// A repair on request, at full speed.
    pub async fn repair(&self, id: MessageId, which: Which, dry_run: bool) -> Result<RepairReport> {
        let turn = self.repairs.recovery.capacity.repair().await?;
        let task =
            Self { repairs: self.repairs.as_task(TaskKind::Repair, id.as_str().into()), ..self.clone() };
        uncancellable(async move {
            let (_turn, message) = (turn, task.index.open_version(&id, which).await?);
            task.repairs.progress.expect(message.extents.iter().map(|extent| extent.live.stored_bytes).sum());
            task.repair_message(&message, RepairMode { dry_run, ..RepairMode::default() }).await
        })
        .await
    }

    pub async fn audit(&self, id: &MessageId, which: Which) -> Result<AuditReport> {
        let message = self.index.open_version(id, which).await?;
        let report = self.audits.audit(&blobs_of(&message)?).await?.report;
        Ok(AuditReport { id: id.as_str().into(), version: message.head.kept_id(), ..report })
    }

    /// The long tasks that are running in this process.
    pub fn tasks(&self) -> TaskList {
        self.repairs.tasks.list()
    }

    pub(super) async fn repair_message(
        &self,
        message: &OpenMessage,
        mode: RepairMode,
    ) -> Result<RepairReport> {
        let report = self.repairs.repair(&blobs_of(message)?, mode).await?;
        if !mode.dry_run {
            self.injector.clear_seen(message).await?;
        }
        Ok(report)
    }
}

fn blobs_of(message: &OpenMessage) -> Result<Vec<OpenBlob>> {
    (0..message.extents.len()).map(|extent| message.source(extent)).collect()
}

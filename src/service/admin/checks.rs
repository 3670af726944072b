//! Repairing and auditing a whole message, as it is seen through its injected faults.

use std::sync::Arc;

use futures_util::future::BoxFuture;

use crate::blob::faults::Injection;
use crate::catalog::Which;
use crate::device::BlobName;
use crate::id::MessageId;
use crate::service::blobs::live::OpenBlob;
use crate::service::meters::progress::{TaskKind, TaskList};
use crate::service::names::index::Index;
use crate::service::names::message::OpenMessage;
use crate::service::upkeep::audit::{AuditReport, Audits};
use crate::service::upkeep::healing::InjectedFaults;
use crate::service::upkeep::repair::{RepairMode, RepairReport, Repairs};
use crate::service::{Result, ServiceError, uncancellable};

#[derive(Debug, Clone)]
pub struct Checks {
    pub(in crate::service) index: Arc<Index>,
    pub(in crate::service) repairs: Repairs,
    pub(in crate::service) audits: Audits,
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
            task.repair_message(&message, RepairMode { dry_run, rate: None }).await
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

    async fn repair_message(&self, message: &OpenMessage, mode: RepairMode) -> Result<RepairReport> {
        let report = self.repairs.repair(&blobs_of(message)?, mode).await?;
        if !mode.dry_run && !message.faults.is_empty() {
            // Faults injected since the repair began were not seen by it, and so they stay.
            let healed = message.faults.clone();
            let clear = move |faults: &mut Vec<Injection>| {
                let count =
                    faults.iter().zip(&*healed).take_while(|(current, healed)| current == healed).count();
                faults.drain(..count).len() > 0
            };
            self.index.change_faults(&message.head, clear).await?;
        }
        Ok(report)
    }

    async fn faulty_user(&self, blob: BlobName) -> Result<Option<Arc<OpenMessage>>> {
        let Some((id, version)) = self.index.blobs.catalog.faulty_users(blob).await?.pop() else {
            return Ok(None);
        };
        match self.index.open_version(&id, Which::Exactly(version)).await {
            Err(ServiceError::NoSuchVersion) => Ok(None),
            message => message.map(Some),
        }
    }
}

impl InjectedFaults for Checks {
    fn audit(&self, blob: BlobName) -> BoxFuture<'_, Result<Option<bool>>> {
        Box::pin(async move {
            let Some(message) = self.faulty_user(blob).await? else { return Ok(None) };
            let Some(extent) = message.extents.iter().position(|extent| extent.name() == blob) else {
                return Ok(None);
            };
            Ok(Some(self.audits.audit(&[message.source(extent)?]).await?.has_damage))
        })
    }

    fn repair(&self, blob: BlobName, mode: RepairMode) -> BoxFuture<'_, Result<Option<RepairReport>>> {
        Box::pin(async move {
            // The faults of a message can only be cleared together.
            let Some(message) = self.faulty_user(blob).await? else { return Ok(None) };
            let repaired = self.repair_message(&message, mode).await;
            // One member's faults must not keep its pack from being repaired.
            if repaired.is_err() && message.head.is_packed() { Ok(None) } else { repaired.map(Some) }
        })
    }
}

fn blobs_of(message: &OpenMessage) -> Result<Vec<OpenBlob>> {
    (0..message.extents.len()).map(|extent| message.source(extent)).collect()
}

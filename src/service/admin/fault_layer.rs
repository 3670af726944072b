//! The healer's view of injected faults. They belong to messages, of which the healer knows nothing.

use std::sync::Arc;

use async_trait::async_trait;

use super::checks::Checks;
use crate::catalog::{Finding, Which};
use crate::service::blobs::live::OpenBlob;
use crate::service::names::message::OpenMessage;
use crate::service::upkeep::mender::Mender;
use crate::service::upkeep::repair::{RepairMode, RepairReport, Repairs};
use crate::service::{Result, ServiceError};

#[derive(Debug)]
pub(in crate::service) struct FaultLayer {
    pub checks: Checks,
    pub heals_faults: bool,
}

impl FaultLayer {
    async fn faulty_user(&self, blob: &OpenBlob) -> Result<Option<Arc<OpenMessage>>> {
        let Checks { injector, index, .. } = &self.checks;
        let Some((id, version)) = injector.table.faulty_users(blob.name()).await?.pop() else {
            return Ok(None);
        };
        match index.open_version(&id, Which::Exactly(version)).await {
            Err(ServiceError::NoSuchVersion) => Ok(None),
            message => message.map(Some),
        }
    }
}

#[async_trait]
impl Mender for FaultLayer {
    async fn finds_damage(&self, blob: &OpenBlob, rate: u64) -> Result<bool> {
        if self.heals_faults
            && let Some(message) = self.faulty_user(blob).await?
            && let Some(extent) = message.extents.iter().position(|extent| extent.name() == blob.name())
        {
            return self.checks.audits.finds_damage(&message.source(extent)?, rate).await;
        }
        self.checks.audits.finds_damage(blob, rate).await
    }

    async fn repair(&self, repairs: &Repairs, blob: &OpenBlob, mut mode: RepairMode) -> Result<RepairReport> {
        if let Some(message) = self.faulty_user(blob).await? {
            let is_alone = !message.head.is_packed();
            if self.heals_faults {
                // The faults of a message can only be cleared together.
                let repaired = self.checks.repair_message(&message, mode).await;
                // One member's faults must not keep its pack from being repaired.
                if repaired.is_ok() || is_alone {
                    return repaired;
                }
            }
            // The faults may be what has destroyed the blob.
            mode.keeps_finding = is_alone && blob.live.damage.finding == Finding::Destroyed;
        }
        repairs.repair_one(blob, mode).await
    }
}

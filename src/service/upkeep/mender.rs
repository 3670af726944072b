//! How the healer looks at one blob, and mends it.

use async_trait::async_trait;

use super::audit::Audits;
use super::repair::{RepairMode, RepairReport, Repairs};
use crate::service::Result;
use crate::service::blobs::live::OpenBlob;

/// A layer may wrap it.
#[async_trait]
pub(in crate::service) trait Mender: std::fmt::Debug + Send + Sync {
    /// Whether an audit meets damage that a repair could mend.
    async fn finds_damage(&self, blob: &OpenBlob, rate: u64) -> Result<bool>;

    async fn repair(&self, repairs: &Repairs, blob: &OpenBlob, mode: RepairMode) -> Result<RepairReport>;
}

#[async_trait]
impl Mender for Audits {
    async fn finds_damage(&self, blob: &OpenBlob, rate: u64) -> Result<bool> {
        self.glance(blob, rate).await
    }

    async fn repair(&self, repairs: &Repairs, blob: &OpenBlob, mode: RepairMode) -> Result<RepairReport> {
        repairs.repair_one(blob, mode).await
    }
}

//! What a bucket asks of a write before its bytes have come. The gate has the last word.

use std::sync::Arc;

use crate::attributes::Attributes;
use crate::catalog::{Denial, Which};
use crate::id::MessageId;
use crate::service::names::gate::Gate;
use crate::service::names::index::Index;
use crate::service::{Result, ServiceError};

#[derive(Debug, Clone)]
pub(in crate::service) struct Admission {
    pub index: Arc<Index>,
    pub gate: Arc<Gate>,
}

impl Admission {
    /// Adds what its bucket gives every version, so that this is stored with the bytes.
    pub async fn endow(
        &self,
        id: &MessageId,
        mut attributes: Attributes,
        needs_bucket: bool,
        is_sealed: bool,
    ) -> Result<Attributes> {
        attributes.born = id.bucket().map_or(0, |_| self.gate.last_reading());
        let Some(bucket) = self.index.bucket_of(id).await? else {
            return if needs_bucket {
                Err(ServiceError::denied(Denial::NoBucket, id))
            } else {
                Ok(attributes)
            };
        };
        let settings = bucket.head.attributes.settings();
        if settings.encryption && !is_sealed {
            return Err(ServiceError::BucketState(
                "the bucket demands encryption, and this would be stored unsealed",
            ));
        }
        let now =
            if settings.default_retention.is_some() { self.gate.moment().await? } else { Default::default() };
        settings.endow(&mut attributes, now);
        Ok(attributes)
    }

    /// Spares a client the sending of what the gate would refuse.
    pub async fn check_quota(&self, id: &MessageId, size: u64, is_addition: bool) -> Result<()> {
        let Some(bucket) = self.index.bucket_of(id).await? else { return Ok(()) };
        let Some(quota) = bucket.head.attributes.settings().quota else { return Ok(()) };
        let catalog = &self.index.names;
        let replaced = if is_addition { None } else { catalog.get_version(id, Which::Null).await? };
        let gain = size.saturating_sub(replaced.map_or(0, |replaced| replaced.head.size));
        if gain > quota.saturating_sub(catalog.usage(&bucket.head.id).await?.bytes) {
            return Err(ServiceError::OverQuota);
        }
        Ok(())
    }
}

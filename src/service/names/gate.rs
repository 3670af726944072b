//! Every change that a client makes to a name, and what follows from it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::catalog::{Announcement, Catalog, Changed, Condition, Denial, Effect, NameChange};
use crate::device::Version;
use crate::host::Host;
use crate::id::MessageId;
use crate::service::blobs::collect::Collector;
use crate::service::{Result, ServiceError, uncancellable};

#[derive(Debug)]
pub struct Gate {
    catalog: Catalog,
    collector: Arc<Collector>,
    host: Arc<dyn Host>,
    /// The greatest sequence that this process has used. It outlasts a catalog that is rolled back.
    last_sequence: AtomicU64,
}

impl Gate {
    pub(in crate::service) fn new(catalog: Catalog, collector: Arc<Collector>, host: Arc<dyn Host>) -> Self {
        Self { catalog, collector, host, last_sequence: AtomicU64::new(0) }
    }

    /// Deletes a message. A bucket must be empty.
    pub async fn delete(self: &Arc<Self>, id: MessageId, condition: Condition) -> Result<()> {
        let gate = self.clone();
        uncancellable(async move {
            let effect = Effect::Delete { floor: gate.next_floor() };
            let request = NameChange { id, condition, folder: None, effect };
            match gate.change(&request).await?.had_version {
                true => Ok(()),
                false => Err(ServiceError::NoSuchMessage(request.id)),
            }
        })
        .await
    }

    /// Puts on record that a blob is about to be written for a name, and returns its sequence.
    pub(in crate::service) async fn announce(
        &self,
        blob: Version,
        id: &MessageId,
        condition: &Condition,
    ) -> Result<u64> {
        self.collector.reserve.admit_writer().await?;
        let announcement = Announcement {
            blob,
            id,
            condition,
            floor: self.next_floor(),
            keep_until: self.collector.keep_until(),
        };
        let sequence = self.catalog.announce(announcement).await?.ok_or(ServiceError::PreconditionFailed)?;
        self.last_sequence.fetch_max(sequence, Ordering::Relaxed);
        Ok(sequence)
    }

    /// Makes a change, and collects what it has retired. It must not be cancelled.
    pub(in crate::service) async fn change(&self, request: &NameChange) -> Result<Changed> {
        let change = || self.catalog.change_name(request, self.collector.keep_until());
        let outcome = match request.effect {
            Effect::Delete { .. } => self.collector.reserve.even_if_full(change).await?,
            _ => change().await?,
        };
        let changed = outcome.map_err(|denial| match denial {
            Denial::ConditionFailed => ServiceError::PreconditionFailed,
            Denial::TooLate => ServiceError::stalled_upload(),
            Denial::NoFolder => {
                ServiceError::NoSuchMessage(request.folder.as_ref().unwrap_or(&request.id).clone())
            }
            Denial::NotEmpty => ServiceError::NotEmpty(request.id.clone()),
        })?;
        self.collector.collect(&changed.retired).await;
        Ok(changed)
    }

    /// The clock only keeps sequences apart where nothing else does. No order rests on it.
    fn next_floor(&self) -> u64 {
        self.last_sequence.fetch_max(self.host.since_1970().as_micros() as u64, Ordering::Relaxed);
        self.last_sequence.fetch_add(1, Ordering::Relaxed) + 1
    }
}

//! Repairs that nobody asked for: after a damaged read, and by the scrubber.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::recover::Injected;
use super::repair::RepairMode;
use super::{Message, Result, Service, ServiceError};
use crate::blob::Traffic;
use crate::catalog;
use crate::id::MessageId;

/// Damage noticed beyond this many messages is left to the scrubber.
const MAX_QUEUED: usize = 1024;

/// After a repair that achieved nothing, reads do not set off another for this long.
const FUTILE_REPAIR_PAUSE: Duration = Duration::from_secs(300);

#[derive(Debug, Default)]
pub(super) struct RepairQueue {
    state: Mutex<QueueState>,
    added: Notify,
}

#[derive(Debug, Default)]
struct QueueState {
    /// With the time at which each was added.
    waiting: VecDeque<(MessageId, Instant)>,
    /// Messages that are not to be added: those waiting (`None`), and those paused until a time.
    barred: HashMap<MessageId, Option<Instant>>,
}

impl RepairQueue {
    fn add(&self, id: &MessageId) {
        let (mut state, now) = (self.state.lock(), Instant::now());
        let is_barred = |until: &Option<Instant>| until.is_none_or(|until| now < until);
        if state.barred.get(id).is_some_and(is_barred) {
            return;
        }
        state.barred.retain(|_, until| is_barred(until));
        if state.barred.len() < MAX_QUEUED {
            state.barred.insert(id.clone(), None);
            state.waiting.push_back((id.clone(), now));
            self.added.notify_one();
        }
    }

    async fn next(&self) -> (MessageId, Instant) {
        loop {
            if let Some(next) = self.state.lock().waiting.pop_front() {
                return next;
            }
            self.added.notified().await;
        }
    }
}

impl Service {
    /// Queues a repair if a read met damage that a background repair would mend.
    pub(super) fn note_read(&self, message: &Message, traffic: Traffic, was_corrected: bool) {
        // A correction with no failed checksum, offline device or injection to explain it is a
        // real silent error.
        let is_explained = traffic.offline > 0 || !message.entry.faults.is_empty();
        let heals_injection = self.config.heal_injected_faults && !message.entry.faults.is_empty();
        if self.config.repair_on_read
            && (traffic.damaged > 0 || was_corrected && (!is_explained || heals_injection))
        {
            self.repair_queue.add(&message.manifest().id);
        }
    }

    pub(super) async fn repair_next_queued(self: &Arc<Self>) -> Result<()> {
        let (id, added) = self.repair_queue.next().await;
        tokio::time::sleep_until(added + self.config.repair_delay).await;
        let pause = if self.heal(&id).await { Duration::ZERO } else { FUTILE_REPAIR_PAUSE };
        self.repair_queue.state.lock().barred.insert(id, Some(Instant::now() + pause));
        Ok(())
    }

    /// Scrubs messages until none is due.
    pub(super) async fn scrub_due(self: &Arc<Self>) -> Result<()> {
        let due = catalog::now() - self.config.scrub_interval.as_secs() as i64;
        while let Some(id) = self.catalog.claim_scrub(due).await? {
            self.heal(&id).await;
            self.metrics.scrubbed.inc();
        }
        Ok(())
    }

    /// Returns whether anything was repaired.
    async fn heal(self: &Arc<Self>, id: &MessageId) -> bool {
        let injected = if self.config.heal_injected_faults { Injected::Seen } else { Injected::Bypassed };
        match self
            .repair_as(id, RepairMode { dry_run: false, injected, rate: Some(self.config.scrub_rate) })
            .await
        {
            Ok(report) => return report.repaired > 0,
            Err(ServiceError::NoSuchMessage(_)) => {}
            Err(error) => tracing::error!(%id, %error, "a background repair failed"),
        }
        false
    }
}

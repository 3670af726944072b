//! The places for requests. Strangers, who have shown no key or token, have their own, so that they take none
//! from those who have.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::config::Config;
use crate::service::{Result, ServiceError};

/// How many questions of each kind the catalog answers at once for strangers.
const TURNS: usize = 4;

#[derive(Debug)]
pub struct Places {
    known: Arc<Semaphore>,
    strangers: Arc<Semaphore>,
    lookups: Arc<Semaphore>,
    /// Apart from the lookups, so that a flood of those does not make the server look unwell.
    probes: Arc<Semaphore>,
    patience: Duration,
}

impl Places {
    pub(in crate::service) fn new(config: &Config) -> Self {
        let [known, strangers, lookups, probes] =
            [config.max_requests, config.max_requests.div_ceil(2), TURNS, TURNS]
                .map(|count| Arc::new(Semaphore::new(count)));
        Self { known, strangers, lookups, probes, patience: config.queue_timeout }
    }

    /// A place for as long as a request runs.
    pub fn take(&self, is_stranger: bool) -> Result<OwnedSemaphorePermit> {
        let (places, limit) = match is_stranger {
            true => (&self.strangers, "requests without credentials, which is half of max_requests"),
            false => (&self.known, "max_requests"),
        };
        places.clone().try_acquire_owned().map_err(|_| ServiceError::Busy(limit))
    }

    /// A stranger's turn to have the users or a bucket's rules read. Whoever has it must not wait for the client.
    pub async fn turn_to_look_up(&self) -> Result<OwnedSemaphorePermit> {
        self.turn(&self.lookups).await
    }

    /// The same for the store's readiness and metrics.
    pub async fn turn_to_probe(&self) -> Result<OwnedSemaphorePermit> {
        self.turn(&self.probes).await
    }

    async fn turn(&self, turns: &Arc<Semaphore>) -> Result<OwnedSemaphorePermit> {
        let turn = tokio::time::timeout(self.patience, turns.clone().acquire_owned()).await;
        turn.ok().and_then(std::result::Result::ok).ok_or(ServiceError::Busy("requests without credentials"))
    }
}

//! Bounds on memory and processor time.
//!
//! Buffer memory is always reserved before a worker is taken, and a worker never waits for a
//! client. So work queues, but cannot deadlock.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::budget::Budget;
use super::{Result, ServiceError};
use crate::code::{CodeError, Codeword, StoredCode};
use crate::config::Config;

/// Local reads mostly wait for devices, so more of them run at once than there are cores.
const LOCAL_READS: usize = 32;

const REPAIRS: usize = 2;

#[derive(Debug)]
pub(super) struct Capacity {
    queue_timeout: Duration,
    pub memory: Arc<Budget>,
    workers: Arc<Semaphore>,
    local_reads: Arc<Semaphore>,
    repairs: Arc<Semaphore>,
    /// At most one for each idle worker.
    spare_codewords: Arc<Mutex<Vec<Codeword>>>,
}

/// The right to work on one codeword, and the memory for it.
#[derive(Debug)]
pub(super) struct Worker {
    codeword: Option<Codeword>,
    spare_codewords: Arc<Mutex<Vec<Codeword>>>,
    _turn: OwnedSemaphorePermit,
}

impl Capacity {
    pub fn new(config: &Config) -> Self {
        Self {
            queue_timeout: config.queue_timeout,
            memory: Arc::new(Budget::new(config.buffer_memory as usize, config.queue_timeout)),
            workers: Arc::new(Semaphore::new(config.workers)),
            local_reads: Arc::new(Semaphore::new(LOCAL_READS)),
            repairs: Arc::new(Semaphore::new(REPAIRS)),
            spare_codewords: Arc::default(),
        }
    }

    pub async fn local_read(&self) -> Result<OwnedSemaphorePermit> {
        self.queue(&self.local_reads, "concurrent local reads").await
    }

    pub async fn repair(&self) -> Result<OwnedSemaphorePermit> {
        self.queue(&self.repairs, "concurrent repairs").await
    }

    /// Waits without a time-out: the callers are already admitted, and each turn is short.
    pub async fn worker(&self) -> Result<Worker> {
        let turn = self.workers.clone().acquire_owned().await.map_err(|_| ServiceError::Busy("workers"))?;
        Ok(Worker {
            codeword: self.spare_codewords.lock().pop(),
            spare_codewords: self.spare_codewords.clone(),
            _turn: turn,
        })
    }

    /// Returns the idle workers' memory to the system.
    pub fn tidy(&self) {
        let codewords = std::mem::take(&mut *self.spare_codewords.lock());
        drop(codewords);
    }

    async fn queue(&self, semaphore: &Arc<Semaphore>, limit: &'static str) -> Result<OwnedSemaphorePermit> {
        let permit = tokio::time::timeout(self.queue_timeout, semaphore.clone().acquire_owned());
        permit.await.ok().and_then(|permit| permit.ok()).ok_or(ServiceError::Busy(limit))
    }
}

impl Worker {
    /// A codeword of this shape, holding whatever was last put in it.
    pub fn codeword(
        &mut self,
        code: &Arc<StoredCode>,
        symbol_size: usize,
    ) -> std::result::Result<&mut Codeword, CodeError> {
        let fitting = self
            .codeword
            .take()
            .filter(|kept| kept.code().spec() == code.spec() && kept.symbol_size() == symbol_size);
        Ok(self.codeword.insert(match fitting {
            Some(kept) => kept,
            None => Codeword::zeroed(code.clone(), symbol_size)?,
        }))
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.spare_codewords.lock().extend(self.codeword.take());
    }
}

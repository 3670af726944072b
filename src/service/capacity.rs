//! Bounds on memory and processor time.
//!
//! Buffer memory is always reserved before a worker is taken, and a worker never waits for a
//! client. So work queues, but cannot deadlock.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::{Result, ServiceError};
use crate::code::{CodeError, Codeword, StoredCode};
use crate::config::Config;

/// Local reads mostly wait for devices, so more of them run at once than there are cores.
const LOCAL_READS: usize = 32;

const REPAIRS: usize = 2;

const MEBIBYTE: usize = 1 << 20;

#[derive(Debug)]
pub(super) struct Capacity {
    queue_timeout: Duration,
    total_mebibytes: usize,
    mebibytes: Arc<Semaphore>,
    workers: Arc<Semaphore>,
    local_reads: Arc<Semaphore>,
    repairs: Arc<Semaphore>,
    /// At most one for each idle worker.
    spare_words: Arc<Mutex<Vec<Codeword>>>,
}

/// The right to work on one codeword, and the memory for it.
#[derive(Debug)]
pub(super) struct Worker {
    word: Option<Codeword>,
    spare_words: Arc<Mutex<Vec<Codeword>>>,
    _turn: OwnedSemaphorePermit,
}

impl Capacity {
    pub fn new(config: &Config) -> Self {
        let total_mebibytes = config.buffer_memory as usize / MEBIBYTE;
        Self {
            queue_timeout: config.queue_timeout,
            total_mebibytes,
            mebibytes: Arc::new(Semaphore::new(total_mebibytes)),
            workers: Arc::new(Semaphore::new(config.workers)),
            local_reads: Arc::new(Semaphore::new(LOCAL_READS)),
            repairs: Arc::new(Semaphore::new(REPAIRS)),
            spare_words: Arc::default(),
        }
    }

    /// Reserves buffer memory. A need beyond the whole budget takes all of it, and so runs alone.
    pub async fn buffer(&self, bytes: usize) -> Result<OwnedSemaphorePermit> {
        self.queue(&self.mebibytes, bytes.div_ceil(MEBIBYTE).min(self.total_mebibytes), "buffer_memory").await
    }

    pub async fn local_read(&self) -> Result<OwnedSemaphorePermit> {
        self.queue(&self.local_reads, 1, "concurrent local reads").await
    }

    pub async fn repair(&self) -> Result<OwnedSemaphorePermit> {
        self.queue(&self.repairs, 1, "concurrent repairs").await
    }

    /// Waits without a time-out: the callers are already admitted, and each turn is short.
    pub async fn worker(&self) -> Result<Worker> {
        let turn = self.workers.clone().acquire_owned().await.map_err(|_| ServiceError::Busy("workers"))?;
        Ok(Worker { word: self.spare_words.lock().pop(), spare_words: self.spare_words.clone(), _turn: turn })
    }

    /// Returns the idle workers' memory to the system.
    pub fn tidy(&self) {
        let words = std::mem::take(&mut *self.spare_words.lock());
        drop(words);
    }

    async fn queue(
        &self,
        semaphore: &Arc<Semaphore>,
        permits: usize,
        limit: &'static str,
    ) -> Result<OwnedSemaphorePermit> {
        let permit =
            tokio::time::timeout(self.queue_timeout, semaphore.clone().acquire_many_owned(permits as u32));
        permit.await.ok().and_then(|permit| permit.ok()).ok_or(ServiceError::Busy(limit))
    }
}

impl Worker {
    /// A codeword of this shape, holding whatever was last put in it.
    pub fn word(
        &mut self,
        code: &Arc<StoredCode>,
        symbol_size: usize,
    ) -> std::result::Result<&mut Codeword, CodeError> {
        let fitting = self
            .word
            .take()
            .filter(|word| word.code().spec() == code.spec() && word.symbol_size() == symbol_size);
        Ok(self.word.insert(match fitting {
            Some(word) => word,
            None => Codeword::zeroed(code.clone(), symbol_size)?,
        }))
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.spare_words.lock().extend(self.word.take());
    }
}

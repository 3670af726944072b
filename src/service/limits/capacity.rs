//! Bounds on memory and processor time.
//!
//! Buffer memory is always reserved before a worker is taken, and a worker never waits for a
//! client. So work queues, but cannot deadlock.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::budget::Budget;
use super::buffer::{Buffer, SpareChunks};
use crate::blob::{ShardBuffers, ShardWriters};
use crate::code::{CodeError, Codeword, StoredCode};
use crate::config::Config;
use crate::service::{Result, ServiceError};

/// Local reads mostly wait for devices, so more of them run at once than there are cores.
const LOCAL_READS: usize = 32;

const REPAIRS: usize = 2;

#[derive(Debug)]
pub(in crate::service) struct Capacity {
    queue_timeout: Duration,
    pub memory: Arc<Budget>,
    workers: Arc<Semaphore>,
    local_reads: Arc<Semaphore>,
    repairs: Arc<Semaphore>,
    spare_chunks: SpareChunks,
    /// At most one for each idle worker.
    spare_memory: Arc<Mutex<Vec<WorkingMemory>>>,
}

/// The right to work on one codeword, and the memory for it.
#[derive(Debug)]
pub(in crate::service) struct Worker {
    memory: WorkingMemory,
    spare_memory: Arc<Mutex<Vec<WorkingMemory>>>,
    _turn: OwnedSemaphorePermit,
}

#[derive(Debug, Default)]
struct WorkingMemory {
    codeword: Option<Codeword>,
    shard_buffers: ShardBuffers,
}

impl Capacity {
    pub fn new(config: &Config) -> Self {
        Self {
            queue_timeout: config.queue_timeout,
            memory: Arc::new(Budget::new(config.buffer_memory as usize, config.queue_timeout)),
            workers: Arc::new(Semaphore::new(config.workers)),
            local_reads: Arc::new(Semaphore::new(LOCAL_READS)),
            repairs: Arc::new(Semaphore::new(REPAIRS)),
            spare_chunks: SpareChunks::default(),
            spare_memory: Arc::default(),
        }
    }

    pub fn buffer(&self) -> Buffer {
        Buffer::new(self.spare_chunks.clone())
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
            memory: self.spare_memory.lock().pop().unwrap_or_default(),
            spare_memory: self.spare_memory.clone(),
            _turn: turn,
        })
    }

    /// Frees the memory that is kept for the next codeword.
    pub fn tidy(&self) {
        self.spare_chunks.release();
        let memory = std::mem::take(&mut *self.spare_memory.lock());
        drop(memory);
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
            .memory
            .codeword
            .take()
            .filter(|kept| kept.code().spec() == code.spec() && kept.symbol_size() == symbol_size);
        Ok(self.memory.codeword.insert(match fitting {
            Some(kept) => kept,
            None => Codeword::zeroed(code.clone(), symbol_size)?,
        }))
    }

    /// Appends the codeword that it holds to a blob's shards.
    pub fn append_to(&mut self, writers: &mut ShardWriters) {
        let codeword = self.memory.codeword.as_ref().expect("the worker has encoded a codeword");
        writers.append(codeword, &mut self.memory.shard_buffers);
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.spare_memory.lock().push(std::mem::take(&mut self.memory));
    }
}

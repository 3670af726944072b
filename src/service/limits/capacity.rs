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

/// Codewords up to this size have workers of their own, so that they never wait behind large ones.
const SMALL_CODEWORD_BYTES: usize = 4 << 20;
/// About the most that a copy of a degraded object holds, for reading and for writing.
const COPY_BYTES: u64 = 128 << 20;

#[derive(Debug)]
pub(in crate::service) struct Capacity {
    queue_timeout: Duration,
    pub memory: Arc<Budget>,
    /// For small codewords, and for large ones.
    lanes: [Lane; 2],
    copies: Arc<Semaphore>,
    local_reads: Arc<Semaphore>,
    repairs: Arc<Semaphore>,
    spare_chunks: SpareChunks,
}

#[derive(Debug)]
struct Lane {
    workers: Arc<Semaphore>,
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
            lanes: [2 * config.workers, config.workers].map(|workers| Lane {
                workers: Arc::new(Semaphore::new(workers)),
                spare_memory: Arc::default(),
            }),
            copies: Arc::new(Semaphore::new((config.buffer_memory / COPY_BYTES).max(1) as usize)),
            local_reads: Arc::new(Semaphore::new(LOCAL_READS)),
            repairs: Arc::new(Semaphore::new(REPAIRS)),
            spare_chunks: SpareChunks::default(),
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

    /// A copy holds buffers for reading while it waits for others for writing. So only as many run as can have both.
    pub async fn copy(&self) -> Result<OwnedSemaphorePermit> {
        self.queue(&self.copies, "concurrent large copies").await
    }

    /// A worker for a codeword of this code and symbol size.
    pub async fn worker(&self, code: &StoredCode, symbol_size: usize) -> Result<Worker> {
        let lane = &self.lanes[usize::from(code.length() * symbol_size > SMALL_CODEWORD_BYTES)];
        let turn = self.queue(&lane.workers, "workers").await?;
        let memory = lane.spare_memory.lock().pop().unwrap_or_default();
        Ok(Worker { memory, spare_memory: lane.spare_memory.clone(), _turn: turn })
    }

    /// A turn for heavy work that needs no codeword.
    pub async fn heavy_work(&self) -> Result<OwnedSemaphorePermit> {
        self.queue(&self.lanes[1].workers, "workers").await
    }

    /// Frees the memory that is kept for the next codeword.
    pub fn tidy(&self) {
        self.spare_chunks.release();
        let memory = self.lanes.each_ref().map(|lane| std::mem::take(&mut *lane.spare_memory.lock()));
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

#[tokio::test]
async fn a_small_codeword_gets_a_worker_while_large_ones_wait_in_vain() {
    let capacity = Capacity::new(&Config { workers: 1, queue_timeout: Duration::ZERO, ..Config::default() });
    let code = StoredCode::get(crate::code::CodeSpec { vertices: 32, ..Default::default() }).unwrap();
    let _stalled = capacity.worker(&code, 4096).await.unwrap();
    assert!(matches!(capacity.worker(&code, 4096).await, Err(ServiceError::Busy("workers"))));
    assert!(capacity.worker(&code, 64).await.is_ok());
}

//! Bounds on memory and processor time.
//!
//! Buffer memory is never waited for while a worker is held, and a worker never waits for a
//! client. So work queues, but cannot deadlock.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::budget::Budget;
use super::md5::Md5Pool;
use super::workers::{Lane, Worker};
use crate::blob::Block;
use crate::code::StoredCode;
use crate::config::Config;
use crate::service::{Result, ServiceError};

/// Local reads mostly wait for devices, so more of them run at once than there are cores.
const LOCAL_READS: usize = 32;

const REPAIRS: usize = 2;

/// Codewords up to this size have workers of their own, so that they never wait behind large ones.
const SMALL_CODEWORD_BYTES: usize = 4 << 20;
/// About what a worker for large codewords holds. Beyond two, there is one for each this much of the buffer memory.
const LARGE_WORKER_BYTES: u64 = 128 << 20;
/// About the most that a copy of a degraded object holds, for reading and for writing.
const COPY_BYTES: u64 = 128 << 20;

#[derive(Debug)]
pub(in crate::service) struct Capacity {
    queue_timeout: Duration,
    pub memory: Arc<Budget>,
    pub workers: usize,
    pub md5: Md5Pool,
    /// For small codewords, and for large ones.
    lanes: [Lane; 2],
    copies: Arc<Semaphore>,
    local_reads: Arc<Semaphore>,
    repairs: Arc<Semaphore>,
}

impl Capacity {
    pub fn new(config: &Config) -> Self {
        let large_workers = (config.buffer_memory / LARGE_WORKER_BYTES).max(2) as usize;
        Self {
            queue_timeout: config.queue_timeout,
            memory: Arc::new(Budget::new(config.buffer_memory as usize, config.queue_timeout)),
            workers: config.workers,
            md5: Md5Pool::new(config.workers),
            lanes: [2 * config.workers, config.workers.min(large_workers)].map(Lane::new),
            copies: Arc::new(Semaphore::new((config.buffer_memory / COPY_BYTES).max(1) as usize)),
            local_reads: Arc::new(Semaphore::new(LOCAL_READS)),
            repairs: Arc::new(Semaphore::new(REPAIRS)),
        }
    }

    /// Whether such a codeword's memory is its worker's own, and not part of the buffer memory.
    pub fn is_large(code: &StoredCode, symbol_size: usize) -> bool {
        code.length() * symbol_size > SMALL_CODEWORD_BYTES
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
        let bytes = code.length() * symbol_size;
        let worker = self.lanes[usize::from(Self::is_large(code, symbol_size))].worker(&self.memory, bytes);
        tokio::time::timeout(self.queue_timeout, worker)
            .await
            .ok()
            .flatten()
            .ok_or(ServiceError::Busy("workers"))
    }

    /// A turn for heavy work that needs no codeword.
    pub async fn heavy_work(&self) -> Result<OwnedSemaphorePermit> {
        self.queue(&self.lanes[1].turns, "workers").await
    }

    /// Frees the memory that is kept for the next codeword.
    pub fn tidy(&self) {
        Block::release_spares();
        self.lanes.iter().for_each(Lane::tidy);
    }

    async fn queue(&self, semaphore: &Arc<Semaphore>, limit: &'static str) -> Result<OwnedSemaphorePermit> {
        let permit = tokio::time::timeout(self.queue_timeout, semaphore.clone().acquire_owned());
        permit.await.ok().and_then(|permit| permit.ok()).ok_or(ServiceError::Busy(limit))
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

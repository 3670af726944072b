//! The stages between an upload's body and its shards.
//!
//! ```text
//!             ┌─> MD5
//! receiving ──┼─> the other hashes
//!             └─> encoding and sealing ──> appending
//! ```
//!
//! Each stage takes the codewords in order, except that several may be encoded at once. A codeword
//! has all its memory and its worker before it sets out, so that no stage waits for a later codeword.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::OptionFuture;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::task::JoinHandle;

use super::Blueprint;
use crate::blob::{ChunkHash, CodewordSpan, Metadata, Parcels, Run, Shape, ShardWriters, Sizing};
use crate::catalog::{Catalog, HeldHashes};
use crate::code::VertexHashes;
use crate::service::blobs::intake::{Inflow, Inspector, Intake, Portion};
use crate::service::limits::budget::Reservation;
use crate::service::limits::capacity::Capacity;
use crate::service::limits::md5::Md5Stream;
use crate::service::limits::workers::Worker;
use crate::service::{Result, ServiceError, blocking};

/// A trailer has a hash for each chunk, and must stay small enough to be read back.
const MAX_BLOB_GIB: u64 = 512;

/// The most codewords of one upload that are between receiving and appending.
const MAX_UNDER_WAY: usize = 8;

/// Waking every device costs about as much as writing a short codeword. So while memory is ample, this many go in
/// one call, unless the next takes long to come.
const GATHERED: usize = 4;
const GATHERING_PATIENCE: Duration = Duration::from_millis(500);

/// Bytes up to this many are hashed sooner than another thread could be woken.
pub const HASHED_AT_ONCE: usize = 16 << 10;

pub(super) struct Pipeline<'a> {
    pub blueprint: &'a Arc<Blueprint>,
    pub sizing: Sizing,
    pub capacity: &'a Capacity,
    pub catalog: &'a Catalog,
}

/// What has become of all of an upload's bytes.
pub(super) struct Contents {
    pub size: u64,
    pub symbol_size: usize,
    pub runs: Vec<Run>,
    pub blake3: blake3::Hash,
    pub metadata: Metadata,
}

/// The shards, which lack only their trailers and perhaps their last codewords.
#[derive(Default)]
pub(super) struct Shards {
    pub writers: Option<ShardWriters>,
    /// The codewords that are yet to be written. The last go with the trailer.
    pub gathered: Vec<(Parcels, Reservation)>,
    pub hashes: Vec<ChunkHash>,
    pub vertex_hashes: HeldHashes,
}

/// A codeword that is being encoded.
struct UnderWay {
    task: JoinHandle<Result<Encoded>>,
    is_last: bool,
    memory: Reservation,
    turn: OwnedSemaphorePermit,
}

struct Encoded {
    parcels: Parcels,
    hashes: Vec<ChunkHash>,
    vertex_hashes: Option<VertexHashes>,
    /// A large codeword's parcels count as its worker's memory.
    worker: Option<Worker>,
}

impl Pipeline<'_> {
    /// After a failure too it waits for the devices, so that the shards can be gone when that is reported.
    pub async fn run(
        &self,
        inflow: &mut Inflow,
        mut inspector: Box<dyn Inspector>,
    ) -> (Result<Contents>, Shards) {
        let (to_md5, for_md5) = mpsc::channel(MAX_UNDER_WAY);
        let (to_hashes, for_hashes) = mpsc::channel(MAX_UNDER_WAY);
        let (to_devices, for_devices) = mpsc::channel(MAX_UNDER_WAY);
        let is_tiny = inflow.announced.is_some_and(|size| size <= HASHED_AT_ONCE as u64);
        let md5 = if is_tiny { None } else { inspector.lend_md5() };
        let hashers = [Some(to_hashes), md5.is_some().then_some(to_md5)].into_iter().flatten().collect();
        let (planned, mut shards) = (inflow.announced.unwrap_or(0), Shards::default());
        let (received, md5, hashed, appended) = tokio::join!(
            self.receive(inflow, hashers, to_devices),
            OptionFuture::from(md5.map(|state| self.hash_md5(state.into(), for_md5))),
            hash_others(inspector, for_hashes),
            self.append(for_devices, planned, &mut shards),
        );
        let contents = || {
            // Receiving merely stops when another stage fails.
            let (md5, (blake3, mut inspector), ()) = (md5.transpose()?, hashed?, appended?);
            let (size, symbol_size, runs) = received?;
            md5.into_iter().for_each(|stream| inspector.return_md5(stream.state));
            Ok(Contents { size, symbol_size, runs, blake3: blake3.finalize(), metadata: inspector.finish()? })
        };
        (contents(), shards)
    }

    /// Returns the blob's size, its size of symbol and its runs.
    async fn receive(
        &self,
        inflow: &mut Inflow,
        hashers: Vec<mpsc::Sender<Arc<Portion>>>,
        devices: mpsc::Sender<UnderWay>,
    ) -> Result<(u64, usize, Vec<Run>)> {
        let (sizing, blueprint, announced) = (&self.sizing, self.blueprint, inflow.announced);
        let first = sizing.next(None, 0, announced);
        self.check_limits(announced.unwrap_or(0), announced.unwrap_or(0).div_ceil(first.capacity() as u64))?;
        let size = announced.map_or(usize::MAX, |size| size as usize);
        let writer_memory = blueprint.writer_memory().min(size.saturating_mul(4));
        let buffer_memory = announced.map_or(sizing.foresight() + 1, |_| first.capacity().min(size));
        let most = buffer_memory + writer_memory + self.working_memory(&first);
        let mut intake = Intake::new(self.capacity.memory.up_to(if inflow.is_reserved { 0 } else { most }));
        let turns = Arc::new(Semaphore::new(self.under_way(&first)));
        let (mut runs, mut before, mut symbol_size) = (Vec::new(), None::<(Shape, CodewordSpan)>, None);
        let broken = || ServiceError::Interrupted("a later stage failed".into());
        loop {
            let (earlier, done) =
                before.as_ref().map_or((None, 0), |(shape, span)| (Some(shape), span.bytes.end));
            // One byte more shows whether the body goes on.
            let room = announced.map_or(sizing.foresight() + 1, |size| {
                let capacity = sizing.next(earlier, done, Some(size - done)).capacity();
                capacity + usize::from(size - done <= capacity as u64)
            });
            intake.receive(inflow, room).await?;
            intake.reserve_also(writer_memory).await?;
            let size = announced.or(intake.is_complete.then_some(intake.received));
            let shape = sizing.next(earlier, done, size.map(|size| size - done));
            let turn = turns.clone().acquire_owned().await.expect("the semaphore is never closed");
            let (portion, memory) = intake.take(shape.capacity(), self.working_memory(&shape)).await?;
            let (shards, end) = (blueprint.homes.len(), done + portion.size() as u64);
            let earlier = before.as_ref().map(|(_, span)| span);
            let span = CodewordSpan::after(earlier, shape.clone(), shards, blueprint.key.is_some(), end);
            self.check_limits(intake.received, span.number as u64 + 1)?;
            let symbol_size = *symbol_size.get_or_insert(shape.symbol_size);
            Run::extend(&mut runs, &shape, symbol_size);
            for hasher in &hashers {
                hasher.send(portion.clone()).await.map_err(|_| broken())?;
            }
            let worker = self.capacity.worker(&span.code, span.symbol_size).await?;
            let (owned, place, is_last) = (blueprint.clone(), span.clone(), intake.is_drained());
            let task = tokio::task::spawn_blocking(move || encode(&owned, &place, portion, worker));
            devices.send(UnderWay { task, is_last, memory, turn }).await.map_err(|_| broken())?;
            if is_last {
                return Ok((end, symbol_size, runs));
            }
            before = Some((shape, span));
        }
    }

    /// What a short codeword takes besides its bytes: its parcels, and its worker's memory.
    fn working_memory(&self, shape: &Shape) -> usize {
        let is_large = Capacity::is_large(&shape.code, shape.symbol_size);
        if is_large { 0 } else { 2 * shape.stored_bytes(self.blueprint.key.is_some()) }
    }

    fn under_way(&self, first: &Shape) -> usize {
        match Capacity::is_large(&first.code, first.symbol_size) {
            // Remote devices send in the background already, and a second worker would only wait for them.
            true if self.blueprint.has_remote_homes() => 1,
            true => 2,
            false => self.capacity.workers.clamp(2, MAX_UNDER_WAY),
        }
    }

    fn check_limits(&self, size: u64, codewords: u64) -> Result<()> {
        let limit = self.sizing.max_codewords();
        if codewords > limit as u64 {
            return Err(ServiceError::TooLarge(format!(
                "the message needs more than the limit of {limit} codewords; use a larger symbol_size or more vertices"
            )));
        }
        if size > MAX_BLOB_GIB << 30 {
            return Err(ServiceError::TooLarge(format!(
                "one request carries at most {MAX_BLOB_GIB} GiB; upload it in parts through S3"
            )));
        }
        Ok(())
    }

    async fn hash_md5(
        &self,
        mut stream: Md5Stream,
        mut portions: mpsc::Receiver<Arc<Portion>>,
    ) -> Result<Md5Stream> {
        while let Some(portion) = portions.recv().await {
            self.capacity.md5.update(&mut stream, portion).await?;
        }
        Ok(stream)
    }

    async fn append(
        &self,
        mut codewords: mpsc::Receiver<UnderWay>,
        size: u64,
        shards: &mut Shards,
    ) -> Result<()> {
        loop {
            let next = match shards.gathered.is_empty() {
                true => Ok(codewords.recv().await),
                false => tokio::time::timeout(GATHERING_PATIENCE, codewords.recv()).await,
            };
            let UnderWay { task, is_last, mut memory, turn } = match next {
                Ok(Some(codeword)) => codeword,
                Ok(None) => return Ok(()),
                Err(_) => {
                    self.deliver(size, shards).await?;
                    continue;
                }
            };
            let Encoded { parcels, hashes, vertex_hashes, worker } = task.await??;
            memory.shrink_to(parcels.size());
            shards.hashes.extend(hashes);
            shards.gathered.push((parcels, memory));
            let has_room = shards.gathered.len() < GATHERED && self.capacity.memory.is_ample_after(0);
            if worker.is_some() || !(is_last || has_room) {
                self.deliver(size, shards).await?;
            }
            drop((worker, turn));
            if let Some(hashes) = vertex_hashes {
                shards.vertex_hashes.push(self.catalog, self.blueprint.name, hashes).await;
            }
        }
    }

    /// Writes what has been gathered of a blob whose `size` is 0 if it is not known.
    async fn deliver(&self, size: u64, shards: &mut Shards) -> Result<()> {
        let planned = size.div_ceil(self.sizing.next(None, 0, Some(size)).capacity() as u64) as usize;
        let (codewords, _memory): (_, Vec<_>) = shards.gathered.drain(..).unzip();
        let mut writers = shards.writers.take().unwrap_or_else(|| self.blueprint.writers());
        writers.planned_codewords = planned;
        let append = move || {
            writers.append(codewords);
            writers
        };
        self.blueprint.check_failures(shards.writers.insert(blocking(append).await?))
    }
}

async fn hash_others(
    inspector: Box<dyn Inspector>,
    mut portions: mpsc::Receiver<Arc<Portion>>,
) -> Result<(Box<blake3::Hasher>, Box<dyn Inspector>)> {
    let mut hashers = (Box::<blake3::Hasher>::default(), inspector);
    while let Some(portion) = portions.recv().await {
        let is_tiny = portion.size() <= HASHED_AT_ONCE;
        let update = move || {
            for piece in portion.bytes.pieces() {
                hashers.0.update(piece);
                hashers.1.update(piece);
            }
            hashers
        };
        hashers = if is_tiny { update() } else { blocking(update).await? };
    }
    Ok(hashers)
}

fn encode(
    blueprint: &Blueprint,
    span: &CodewordSpan,
    portion: Arc<Portion>,
    mut worker: Worker,
) -> Result<Encoded> {
    let codeword = worker.codeword(&span.code, span.symbol_size)?;
    let mut rest = codeword.message_mut();
    for piece in portion.bytes.pieces() {
        rest.split_off_mut(..piece.len()).expect("a portion fits its codeword").copy_from_slice(piece);
    }
    rest.fill(0);
    drop(portion);
    codeword.encode();
    let vertex_hashes = blueprint.key.is_none().then(|| VertexHashes::of(codeword));
    let (parcels, hashes) = Parcels::with_hashes(&*blueprint.format, span, codeword);
    let worker = Capacity::is_large(&span.code, span.symbol_size).then_some(worker);
    Ok(Encoded { parcels, hashes, vertex_hashes, worker })
}

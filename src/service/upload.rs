//! Writing a message, one codeword at a time as its bytes arrive.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use bytesize::ByteSize;
use futures_util::{Stream, StreamExt};
use rand::seq::SliceRandom;
use tokio::task::JoinHandle;

use super::messages::Resolved;
use super::{MessageInfo, Result, Service, ServiceError, blocking, uncancellable};
use crate::blob::shard::Trailer;
use crate::blob::{
    CHUNK_BYTES, ChunkHash, CodeChoice, Layout, MAX_SHARDS, Manifest, Run, ShardWriters, Sizing, is_full,
    losses_tolerated,
};
use crate::catalog::{Condition, Entry, NewVersion, Outcome};
use crate::code::StoredCode;
use crate::device::{Devices, Version};
use crate::id::MessageId;

/// Even a small upload reserves this much, which bounds how many have files open at once.
const LEAST_RESERVATION: usize = 4 << 20;

pub struct Upload {
    pub id: MessageId,
    pub choice: CodeChoice,
    /// The size that the client announced, if any.
    pub size: Option<u64>,
    /// Must hold of the message that the upload replaces, or of there being none.
    pub condition: Box<Condition>,
    pub body: Pin<Box<dyn Stream<Item = io::Result<Bytes>> + Send>>,
}

#[derive(Debug)]
pub struct Stored {
    pub info: MessageInfo,
    pub replaced: bool,
}

/// What is settled before the first byte is read.
struct Plan {
    version: Version,
    sizing: Sizing,
    /// The device of each shard.
    homes: Vec<usize>,
    tolerance: usize,
    allowed_failures: usize,
}

/// The bytes received and not yet encoded, and the hashes of those that are.
#[derive(Default)]
struct Intake {
    buffer: Vec<u8>,
    /// What the last frame brought beyond the buffer's room.
    overflow: Bytes,
    is_complete: bool,
    received: u64,
    hasher: blake3::Hasher,
    hashes: Vec<ChunkHash>,
    runs: Vec<Run>,
}

/// The task that is appending the latest codeword, once there is one.
type Writing = Option<JoinHandle<Result<ShardWriters>>>;

impl Service {
    /// Returns once the message is durable.
    pub async fn store(self: &Arc<Self>, mut upload: Upload) -> Result<Stored> {
        self.check_size(upload.size.unwrap_or(0))?;
        let service = self.clone();
        uncancellable(async move {
            let (planner, choice) = (service.clone(), upload.choice);
            let plan = Arc::new(blocking(move || planner.plan(choice)).await??);
            let current = service.catalog.get(&upload.id).await?;
            if !(upload.condition)(current.as_ref().map(|entry| &entry.manifest)) {
                return Err(ServiceError::PreconditionFailed);
            }
            let _memory = service.capacity.buffer(service.memory_needed(&plan, upload.size)?).await?;

            let hold = service.holds.hold(plan.version);
            service.catalog.add_loose(plan.version, service.keep_until()).await?;
            let stored = service.write_and_commit(&plan, &mut upload).await;
            drop(hold);
            if stored.is_err() {
                service.abandon(plan.version).await;
            }
            stored
        })
        .await
    }

    fn check_size(&self, size: u64) -> Result<()> {
        let limit = self.config.max_message_size;
        if size > limit {
            return Err(ServiceError::TooLarge(format!(
                "the message is larger than max_message_size, which is {} ({limit} bytes)",
                ByteSize(limit)
            )));
        }
        Ok(())
    }

    fn plan(&self, choice: CodeChoice) -> Result<Plan> {
        let sizing = Sizing::new(choice)?;
        // A mount may have gone since the last probe, and its empty directory must get no shard.
        self.devices.probe(false);
        let mut homes: Vec<usize> = (0..self.devices.count()).collect();
        let health = self.devices.health();
        homes.shuffle(&mut rand::rng());
        homes.sort_by_key(|&device| !health[device].is_writable());
        homes.truncate(MAX_SHARDS);
        homes.sort_unstable();
        let tolerance = losses_tolerated(sizing.largest(), homes.len());
        let allowed_failures = tolerance.saturating_sub(self.config.write_margin);
        let plan = Plan { version: Version::random(), sizing, homes, tolerance, allowed_failures };
        let offline: Vec<_> =
            plan.homes.iter().filter_map(|&device| Some((device, self.devices.get(device).err()?))).collect();
        plan.check_failures(offline.iter().map(|(device, error)| (*device, error)))?;
        Ok(plan)
    }

    fn memory_needed(&self, plan: &Plan, size: Option<u64>) -> Result<usize> {
        let capacity = plan.sizing.largest().dimension() * plan.sizing.symbol_size(size);
        check_codewords(size.unwrap_or(0).div_ceil(capacity as u64) as usize)?;
        let size = size.map_or(usize::MAX, |size| size as usize);
        let writer = self.devices.locations().iter().map(|device| device.writer_memory()).max().unwrap_or(0);
        let writers = (writer * plan.homes.len()).min(size.saturating_mul(4));
        Ok((capacity.min(size) + writers).max(LEAST_RESERVATION))
    }

    async fn write_and_commit(&self, plan: &Arc<Plan>, upload: &mut Upload) -> Result<Stored> {
        let mut writing = None;
        let encoded = self.encode_all(plan, upload, &mut writing).await;
        // After a failure too the writers are awaited, so that their files are gone when it is reported.
        let writers = previous_writers(&mut writing).await;
        let (plan, devices) = (plan.clone(), self.devices.clone());
        let (new, info) = blocking(move || {
            let trailer = encoded?;
            plan.finish(writers?.unwrap_or_else(|| plan.create_writers(&devices)), trailer)
        })
        .await??;

        let changing = self.cache.changing(&upload.id);
        let outcome = self.catalog.commit(&new, &upload.condition, self.keep_until()).await?;
        drop(changing);
        let Outcome::Done(replaced) = outcome else {
            return Err(ServiceError::PreconditionFailed);
        };
        if let Some(version) = replaced {
            self.collect_soon(version).await;
        }
        if info.degraded {
            tracing::warn!(id = %upload.id, missing_devices = ?info.missing_devices, "stored a degraded message");
        }
        Ok(Stored { info, replaced: replaced.is_some() })
    }

    /// While `writing` appends one codeword to the shards, the next is received and encoded.
    async fn encode_all(
        &self,
        plan: &Arc<Plan>,
        upload: &mut Upload,
        writing: &mut Writing,
    ) -> Result<Trailer> {
        let room = |symbol_size: usize| plan.sizing.largest().dimension() * symbol_size;
        let mut intake = Intake::default();
        self.receive(upload, &mut intake, room(plan.sizing.symbol_size(upload.size))).await?;
        let symbol_size =
            plan.sizing.symbol_size(upload.size.or(intake.is_complete.then_some(intake.received)));
        for codewords in 1.. {
            check_codewords(codewords)?;
            let code = plan.sizing.next_code(symbol_size, intake.buffer.len(), intake.received).clone();
            let mut worker = self.capacity.worker().await?;
            (intake, worker) = blocking({
                let code = code.clone();
                move || {
                    let word = worker.word(&code, symbol_size)?;
                    intake.hand_over(&code, word.message_mut());
                    word.encode();
                    Ok::<_, ServiceError>((intake, worker))
                }
            })
            .await??;

            let writers = previous_writers(writing).await?;
            let (plan, devices) = (plan.clone(), self.devices.clone());
            *writing = Some(tokio::task::spawn_blocking(move || {
                let mut writers = writers.unwrap_or_else(|| plan.create_writers(&devices));
                writers.append(worker.word(&code, symbol_size)?);
                plan.check_failures(writers.failures())?;
                Ok(writers)
            }));
            self.receive(upload, &mut intake, room(symbol_size)).await?;
            if intake.buffer.is_empty() {
                break;
            }
        }
        Ok(intake.into_trailer(upload, plan, symbol_size))
    }

    /// Fills the buffer up to `room` bytes, or to the end of the body.
    async fn receive(&self, upload: &mut Upload, intake: &mut Intake, room: usize) -> Result<()> {
        let expected = upload.size.map_or(room, |size| room.min(size as usize));
        intake.buffer.reserve_exact(expected.saturating_sub(intake.buffer.len()));
        while intake.buffer.len() < room && !intake.is_complete {
            if intake.overflow.is_empty() {
                let frame = tokio::time::timeout(self.config.idle_timeout, upload.body.next()).await;
                match frame.map_err(|_| ServiceError::Stalled(self.config.idle_timeout))? {
                    Some(frame) => {
                        intake.overflow =
                            frame.map_err(|error| ServiceError::Interrupted(error.to_string()))?
                    }
                    None => intake.is_complete = true,
                }
                intake.received += intake.overflow.len() as u64;
                self.check_size(intake.received)?;
            }
            let fitting = intake.overflow.len().min(room - intake.buffer.len());
            intake.buffer.extend_from_slice(&intake.overflow.split_to(fitting));
        }
        Ok(())
    }
}

async fn previous_writers(writing: &mut Writing) -> Result<Option<ShardWriters>> {
    match writing.take() {
        Some(task) => task.await?.map(Some),
        None => Ok(None),
    }
}

fn check_codewords(count: usize) -> Result<()> {
    if count > Layout::MAX_CODEWORDS {
        let limit = Layout::MAX_CODEWORDS;
        return Err(ServiceError::TooLarge(format!(
            "the message needs more than the limit of {limit} codewords; use a larger symbol_size or more vertices"
        )));
    }
    Ok(())
}

impl Intake {
    /// Moves as much of the buffer as fits into a codeword's message, and hashes it.
    fn hand_over(&mut self, code: &StoredCode, message: &mut [u8]) {
        let taken = self.buffer.len().min(message.len());
        let (used, padding) = message.split_at_mut(taken);
        for (chunk, target) in self.buffer[..taken].chunks(CHUNK_BYTES).zip(used.chunks_mut(CHUNK_BYTES)) {
            target.copy_from_slice(chunk);
            self.hasher.update(chunk);
            self.hashes.push(blake3::hash(chunk).into());
        }
        padding.fill(0);
        self.buffer.drain(..taken);
        let vertices = code.spec().vertices;
        match self.runs.last_mut() {
            Some(run) if run.vertices == vertices => run.codewords += 1,
            _ => self.runs.push(Run { vertices, codewords: 1 }),
        }
    }

    fn into_trailer(self, upload: &Upload, plan: &Plan, symbol_size: usize) -> Trailer {
        let manifest = Manifest {
            id: upload.id.clone(),
            version: plan.version,
            created: SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_micros() as u64),
            size: self.received,
            blake3: self.hasher.finalize().to_string(),
            inner: upload.choice.inner,
            graph: upload.choice.graph,
            symbol_size,
            runs: self.runs,
            devices: plan.homes.clone(),
            tolerance: plan.tolerance,
        };
        Trailer { manifest, hashes: self.hashes }
    }
}

impl Plan {
    fn create_writers(&self, devices: &Devices) -> ShardWriters {
        ShardWriters::create(devices, self.version, &self.homes, (0..self.homes.len()).collect())
    }

    /// Makes the shards durable.
    fn finish(&self, mut writers: ShardWriters, trailer: Trailer) -> Result<(NewVersion, MessageInfo)> {
        writers.commit(&trailer.to_bytes());
        self.check_failures(writers.failures())?;
        let new = NewVersion::new(trailer, writers.failed())?;
        let entry = Entry {
            manifest: new.trailer.manifest.clone(),
            stored_bytes: new.stored_bytes,
            missing: new.missing,
            faults: Vec::new(),
        };
        Ok((new, Resolved::new(entry)?.info()))
    }

    /// Fails if so many devices have that the write margin is gone.
    fn check_failures<'a>(&self, failures: impl Iterator<Item = (usize, &'a io::Error)>) -> Result<()> {
        let failures: Vec<_> = failures.collect();
        if failures.len() <= self.allowed_failures {
            return Ok(());
        }
        let (device, error) = failures.iter().find(|(_, error)| is_full(error)).unwrap_or(&failures[0]);
        let detail = format!(
            "{} of {} devices cannot be written, and write_margin allows {}; nothing was stored. Device {device}: {}",
            failures.len(),
            self.homes.len(),
            self.allowed_failures,
            error.kind(),
        );
        tracing::warn!(device, %error, "a write failed");
        Err(match is_full(error) {
            true => ServiceError::StorageFull(format!("{detail}. Delete messages or free space")),
            false => ServiceError::DevicesUnavailable(format!("{detail}. See GET /v1/admin/devices")),
        })
    }
}

//! Writing one blob, a codeword at a time as its bytes arrive.

use std::io;
use std::sync::Arc;

use tokio::task::JoinHandle;

use super::intake::{Inflow, Inspector, Intake};
use crate::attributes::Attributes;
use crate::blob::{
    Blob, CodeChoice, Format, Key, KeyId, Keys, Layout, Manifest, Role, Run, ShardWriters, Sizing, Trailer,
    UploadId,
};
use crate::blob::{Chosen, Lineage, Owner, tolerance_of};
use crate::catalog::{BlobEntry, Catalog, Damage, HeldHashes, NewBlob};
use crate::code::{Sharding, VertexHashes};
use crate::config::Config;
use crate::device::{BlobName, Devices, Purpose, is_full};
use crate::host::Host;
use crate::service::blobs::homes::{Lodging, choose_homes};
use crate::service::limits::capacity::Capacity;
use crate::service::{Result, ServiceError, blocking};

/// What is settled about a blob before its first byte is read.
#[derive(Debug)]
pub struct Blueprint {
    pub name: BlobName,
    devices: Devices,
    choice: CodeChoice,
    sizing: Sizing,
    format: Arc<dyn Format>,
    pub key: Option<KeyId>,
    /// The device of each shard.
    pub homes: Vec<usize>,
    tolerance: usize,
    allowed_failures: usize,
    pub purpose: Purpose,
    /// Whether the blobs that it replaces allow it fewer failures than the settings do.
    is_held_to_sources: bool,
    is_makeshift: bool,
}

/// What a blob's trailer says besides its code and its bytes.
pub struct Label {
    pub owner: Owner,
    pub role: Option<Role>,
    pub chosen: Chosen,
    pub attributes: Attributes,
    /// The blob whose place it is to take, if any.
    pub predecessor: Option<Arc<Blob>>,
    /// Whether its writer may be answered before the log has a record of it.
    pub is_plain: bool,
    /// Its announcement gives it these.
    pub sequence: u64,
    pub epoch: u64,
}

impl Label {
    pub fn new(owner: Owner, role: Option<Role>) -> Self {
        let (chosen, attributes, predecessor) = Default::default();
        Self { owner, role, chosen, attributes, predecessor, is_plain: false, sequence: 0, epoch: 0 }
    }
}

/// The task that is appending the latest codeword, once there is one.
type Writing = Option<JoinHandle<Result<ShardWriters>>>;

impl Blueprint {
    /// Blocks, since a code may have to be built. Blobs of one `family` prefer the same devices.
    pub fn new(
        name: BlobName,
        devices: &Devices,
        choice: CodeChoice,
        key: Option<&Key>,
        config: &Config,
        family: Option<UploadId>,
    ) -> Result<Self> {
        let start = family.map_or(name.0, |upload| upload.0);
        let Lodging { choice, homes, spare, is_makeshift } = Lodging::find(devices, choice, config, start)?;
        let sizing = Sizing::new(choice, key.is_some())?;
        let tolerance = Sharding::new(sizing.largest().clone(), homes.len())?.losses_tolerated();
        let mut blueprint = Self {
            name,
            devices: devices.clone(),
            choice,
            sizing,
            format: <dyn Format>::new(name, key, choice.inner),
            key: key.map(Key::id),
            homes,
            tolerance,
            allowed_failures: config.allowed_failures(choice.inner, tolerance).min(spare),
            is_makeshift,
            purpose: Purpose::Storing,
            is_held_to_sources: false,
        };
        if !blueprint.writers().failed().is_empty() {
            // They may be back since the last probe.
            devices.probe_absent();
            let homes = choose_homes(devices, start);
            if homes.len() == blueprint.homes.len() {
                blueprint.homes = homes;
            }
            blueprint.check_failures(&blueprint.writers())?;
        }
        Ok(blueprint)
    }

    /// The same for a blob of upkeep's, which fails unless it can lose as many devices as each of its
    /// `sources` can once their devices are back. Only a parity in the settings may lower that. It blocks likewise.
    pub fn in_place_of(self, sources: &[BlobEntry], purpose: Purpose, config: &Config) -> Result<Self> {
        if self.is_makeshift && purpose == Purpose::Upkeep {
            return Err(ServiceError::DevicesUnavailable("blobs are not moved while a node is away".into()));
        }
        let mut needed = 0;
        for BlobEntry { manifest, damage, .. } in sources {
            let tolerance = tolerance_of(manifest.inner, manifest.graph, manifest.devices.len())?;
            needed = needed.max(tolerance.saturating_sub(damage.missing.len()));
        }
        if needed > self.tolerance && config.parity.is_none() {
            return Err(ServiceError::Conflict(format!(
                "a new blob would survive the loss of {} devices, and the old one survives {needed}; set parity",
                self.tolerance
            )));
        }
        let spare = self.tolerance.saturating_sub(needed);
        Self { is_held_to_sources: spare < self.allowed_failures, ..self }.narrowed(spare, purpose)
    }

    /// The same for another purpose, and with at most `spare` devices allowed to fail. It blocks likewise.
    pub fn narrowed(self, spare: usize, purpose: Purpose) -> Result<Self> {
        let blueprint = Self { allowed_failures: self.allowed_failures.min(spare), purpose, ..self };
        blueprint.check_failures(&blueprint.writers())?;
        Ok(blueprint)
    }

    /// Returns once the shards are durable. After a failure some may be, and the caller must abort the blob.
    pub async fn write(
        self: &Arc<Self>,
        label: Label,
        (inflow, inspector): (&mut Inflow, Box<dyn Inspector>),
        capacity: &Capacity,
        catalog: &Catalog,
        host: &dyn Host,
    ) -> Result<NewBlob> {
        let (buffer_memory, writer_memory) = self.memory_needed(inflow.announced)?;
        let memory =
            capacity.memory.up_to(if inflow.is_reserved { 0 } else { buffer_memory + writer_memory });
        let (intake, mut writing) = (Intake::new(capacity.buffer(), memory, inspector), None);
        let mut vertex_hashes = HeldHashes::default();
        let encoded = self
            .encode_all(inflow, (intake, writer_memory), capacity, catalog, &mut vertex_hashes, &mut writing)
            .await;
        // After a failure too the writers are awaited, so that their files are gone when it is reported.
        let writers = previous_writers(&mut writing).await;
        let (blueprint, created) = (self.clone(), host.since_1970().as_micros() as u64);
        blocking(move || {
            let trailer = encoded.and_then(|encoded| blueprint.trailer(label, created, encoded));
            match (trailer, writers) {
                (Ok(trailer), writers) => {
                    blueprint.commit(writers?.expect("every blob has a codeword"), trailer, vertex_hashes)
                }
                (Err(error), writers) => {
                    writers.into_iter().flatten().for_each(ShardWriters::discard);
                    Err(error)
                }
            }
        })
        .await?
    }

    /// The most that the buffer takes, and that the devices' writers do.
    fn memory_needed(&self, size: Option<u64>) -> Result<(usize, usize)> {
        let capacity = self.sizing.largest().dimension() * self.sizing.symbol_size(size);
        check_codewords(size.unwrap_or(0).div_ceil(capacity as u64) as usize)?;
        let size = size.map_or(usize::MAX, |size| size as usize);
        Ok((
            capacity.min(size),
            (self.devices.writer_memory() * self.homes.len()).min(size.saturating_mul(4)),
        ))
    }

    /// While `writing` appends one codeword to the shards, the next is received and encoded.
    async fn encode_all(
        self: &Arc<Self>,
        inflow: &mut Inflow,
        (mut intake, writer_memory): (Intake, usize),
        capacity: &Capacity,
        catalog: &Catalog,
        vertex_hashes: &mut HeldHashes,
        writing: &mut Writing,
    ) -> Result<(Intake, usize, Vec<Run>)> {
        let (room, mut runs) =
            (|symbol_size: usize| self.sizing.largest().dimension() * symbol_size, Vec::new());
        let check_size = |size: u64| {
            // A trailer has a hash for each chunk, and must stay small enough to be read back.
            const MAX_BLOB_GIB: u64 = 512;
            let advice =
                || format!("one request carries at most {MAX_BLOB_GIB} GiB; upload it in parts through S3");
            if size > MAX_BLOB_GIB << 30 { Err(ServiceError::TooLarge(advice())) } else { Ok(()) }
        };
        check_size(inflow.announced.unwrap_or(0))?;
        intake.receive(inflow, room(self.sizing.symbol_size(inflow.announced))).await?;
        intake.reserve_also(writer_memory).await?;
        let symbol_size =
            self.sizing.symbol_size(inflow.announced.or(intake.is_complete.then_some(intake.received)));
        let planned_codewords = inflow.announced.unwrap_or(0).div_ceil(room(symbol_size) as u64) as usize;
        for codewords in 1.. {
            check_codewords(codewords)?;
            check_size(intake.received)?;
            // Remote devices send in the background already, and a worker taken now would only wait for them.
            if self.devices.are_remote()
                && let Some(writers) = previous_writers(writing).await?
            {
                *writing = Some(tokio::spawn(std::future::ready(Ok(writers))));
            }
            let code = self.sizing.next_code(symbol_size, intake.buffer.len(), intake.received).clone();
            Run::extend(&mut runs, code.spec().vertices);
            let mut worker = capacity.worker(&code, symbol_size).await?;
            let is_sealed = self.key.is_some();
            let hashes;
            (intake, worker, hashes) = blocking(move || {
                let codeword = worker.codeword(&code, symbol_size)?;
                intake.hand_over(codeword.message_mut());
                codeword.encode();
                let hashes = (!is_sealed).then(|| VertexHashes::of(codeword));
                Ok::<_, ServiceError>((intake, worker, hashes))
            })
            .await??;

            let (writers, blueprint) = (previous_writers(writing).await?, self.clone());
            *writing = Some(tokio::task::spawn_blocking(move || {
                let mut writers = writers.unwrap_or_else(|| blueprint.writers());
                writers.planned_codewords = planned_codewords;
                worker.append_to(&mut writers);
                drop(worker);
                match blueprint.check_failures(&writers) {
                    Ok(()) => Ok(writers),
                    Err(error) => {
                        writers.discard();
                        Err(error)
                    }
                }
            }));
            if let Some(hashes) = hashes {
                vertex_hashes.push(catalog, self.name, hashes).await;
            }
            intake.receive(inflow, room(symbol_size)).await?;
            if intake.buffer.is_empty() {
                break;
            }
        }
        Ok((intake, symbol_size, runs))
    }

    fn trailer(
        &self,
        label: Label,
        created: u64,
        (intake, symbol_size, runs): (Intake, usize, Vec<Run>),
    ) -> Result<Trailer> {
        let size = intake.received;
        let (blake3, hashes, metadata) = intake.finish()?;
        let manifest = Manifest {
            owner: label.owner,
            name: self.name,
            created: label.predecessor.as_ref().map_or(created, |before| before.manifest.created),
            size,
            blake3: blake3.to_string(),
            inner: self.choice.inner,
            graph: self.choice.graph,
            symbol_size,
            runs,
            devices: self.homes.clone(),
            tolerance: self.tolerance,
            sequence: Some(label.sequence),
            epoch: label.epoch,
            plain: label.is_plain,
            metadata,
            key: self.key,
            role: label.role,
            chosen: label.chosen,
            attributes: label.attributes,
            lineage: label.predecessor.map(|before| Lineage {
                origin: before.manifest.origin(),
                generation: before.manifest.generation().saturating_add(1),
                symbol_size: Some(before.manifest.first_symbol_size()).filter(|&first| first != symbol_size),
            }),
        };
        Ok(Trailer { manifest, hashes })
    }

    fn writers(&self) -> ShardWriters {
        let all = (0..self.homes.len()).collect();
        ShardWriters::new(
            &self.devices,
            self.format.clone(),
            &self.homes,
            all,
            self.allowed_failures,
            self.purpose,
        )
    }

    fn commit(
        &self,
        mut writers: ShardWriters,
        trailer: Trailer,
        vertex_hashes: HeldHashes,
    ) -> Result<NewBlob> {
        writers.commit(self.format.write_trailer(&trailer).into());
        self.check_failures(&writers)?;
        let Trailer { manifest, hashes } = trailer;
        let stored_bytes = Blob::new(manifest.clone(), &Keys::default())?.stored_bytes();
        Ok(NewBlob {
            entry: BlobEntry { manifest, stored_bytes, damage: Damage::missing(writers.failed()) },
            hashes,
            vertex_hashes,
        })
    }

    /// Fails if so many devices have that the write margin is gone.
    fn check_failures(&self, writers: &ShardWriters) -> Result<()> {
        let failures: Vec<(usize, &io::Error)> = writers.failures().collect();
        if failures.len() <= self.allowed_failures {
            return Ok(());
        }
        let (device, error) = failures.iter().find(|(_, error)| is_full(error)).unwrap_or(&failures[0]);
        let cause = match error.kind() {
            io::ErrorKind::NotConnected => "it is offline".into(),
            kind => kind.to_string(),
        };
        let limit = match self.is_held_to_sources {
            true => "a new blob would be less safe than the old".into(),
            false => format!("write_margin allows {}", self.allowed_failures),
        };
        let detail = format!(
            "{} of {} devices cannot be written, and {limit}; nothing was stored. Device {device}: {cause}",
            failures.len(),
            self.homes.len(),
        );
        // Upkeep reports its own failures, once for many blobs.
        if self.purpose == Purpose::Storing {
            tracing::warn!(device, %error, "a write failed");
        }
        Err(match is_full(error) {
            true => ServiceError::StorageFull(format!("{detail}. Delete messages or free space")),
            false => {
                ServiceError::DevicesUnavailable(format!("{detail}. Try again, or see GET /v1/admin/devices"))
            }
        })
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

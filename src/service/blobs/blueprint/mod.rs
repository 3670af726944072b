//! Writing one blob: what is settled beforehand, and its commit.

pub mod pipeline;

use std::io;
use std::sync::Arc;

use super::intake::{Inflow, Inspector};
use crate::attributes::Attributes;
use crate::blob::{
    Blob, CodeChoice, Format, Key, KeyId, Keys, Manifest, Role, ShardWriters, Sizing, Trailer, UploadId,
};
use crate::blob::{Chosen, Lineage, Owner, tolerance_of};
use crate::catalog::{BlobEntry, Catalog, Damage, NewBlob};
use crate::code::Sharding;
use crate::config::Config;
use crate::device::{BlobName, Devices, Purpose, is_full};
use crate::host::Host;
use crate::service::blobs::homes::{Lodging, choose_homes};
use crate::service::limits::capacity::Capacity;
use crate::service::{Result, ServiceError, blocking};
use pipeline::{Contents, Pipeline, Shards};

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
        let is_pack = matches!(label.role, Some(Role::Pack { .. }));
        let sizing = if is_pack { self.sizing.clone().for_pack() } else { self.sizing.clone() };
        let pipeline = Pipeline { blueprint: self, sizing, capacity, catalog };
        let (contents, shards) = Box::pin(pipeline.run(inflow, inspector)).await;
        let (blueprint, created) = (self.clone(), host.since_1970().as_micros() as u64);
        blocking(move || match contents {
            Ok(contents) => blueprint.commit(blueprint.manifest(label, created, contents), shards),
            Err(error) => {
                shards.writers.into_iter().for_each(ShardWriters::discard);
                Err(error)
            }
        })
        .await?
    }

    /// The most that the devices' writers hold.
    fn writer_memory(&self) -> usize {
        self.devices.writer_memory() * self.homes.len()
    }

    fn has_remote_homes(&self) -> bool {
        self.devices.are_remote()
    }

    fn manifest(&self, label: Label, created: u64, contents: Contents) -> Manifest {
        let Contents { size, symbol_size, runs, blake3, metadata } = contents;
        Manifest {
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
        }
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

    fn commit(&self, manifest: Manifest, shards: Shards) -> Result<NewBlob> {
        let Shards { writers, gathered, hashes, vertex_hashes } = shards;
        let (mut writers, trailer) =
            (writers.unwrap_or_else(|| self.writers()), Trailer { manifest, hashes });
        if let Err(error) = self.check_failures(&writers) {
            writers.discard();
            return Err(error);
        }
        let (last, _memory): (_, Vec<_>) = gathered.into_iter().unzip();
        writers.commit(last, self.format.write_trailer(&trailer).into());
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

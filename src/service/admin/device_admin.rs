//! Showing, simulating and replacing devices.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::blob::Manifest;
use crate::code::CodeError;
use crate::device::{DeviceState, Devices, Failure, OnlineDevice, SimulatedState, Simulation, Version, Work};
use crate::service::limits::capacity::Capacity;
use crate::service::meters::progress::TaskKind;
use crate::service::names::index::Index;
use crate::service::upkeep::repair::{RepairMode, Repairs};
use crate::service::{Result, ServiceError, blocking, uncancellable};

/// For the estimate: what rebuilding a shard costs besides its blob's bytes.
const SHARD_OVERHEAD_BYTES: u64 = 64 << 10;

/// One device.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct DeviceReport {
    pub device: usize,
    /// Its directory or bucket.
    pub location: String,
    pub state: DeviceState,
    /// Why it cannot be found or written, if it cannot.
    pub problem: Option<String>,
    /// The state that is simulated, which like the next two is set through this API.
    pub simulated: SimulatedState,
    pub latency_ms: u64,
    pub error_rate: f64,
    /// The number of shards on it, or null if it cannot be listed.
    pub shards: Option<u64>,
    /// Their size.
    pub used_bytes: Option<u64>,
    /// Symbols that it failed to deliver since this server started, injected faults aside.
    pub read_errors: u64,
    /// Symbols that failed their checksum, counted likewise.
    pub checksum_errors: u64,
    /// Shards that could not be written to it.
    pub write_errors: u64,
    /// Wrong symbols that it was caught returning under valid checksums.
    pub lies: u64,
}

/// What replacing a device came to.
#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Replacement {
    /// The shards that were rebuilt on it.
    pub rebuilt: u64,
    /// The shards that could not be. The log names their messages.
    pub failed: u64,
}

#[derive(Debug)]
pub struct DeviceAdmin {
    pub(in crate::service) can_simulate: bool,
    pub(in crate::service) index: Arc<Index>,
    pub(in crate::service) capacity: Arc<Capacity>,
    pub(in crate::service) repairs: Repairs,
    /// Keeps a slow read of the simulated states from undoing a later one.
    pub(in crate::service) simulation_order: tokio::sync::Mutex<()>,
}

impl DeviceAdmin {
    /// Takes over the simulated states that any front end may have set.
    pub(in crate::service) async fn follow_simulations(&self) -> Result<()> {
        if self.can_simulate {
            let _order = self.simulation_order.lock().await;
            let settings = self.index.catalog.settings().await?;
            for number in 0..self.index.devices.count() {
                let simulation =
                    settings.get(&simulation_key(number)).and_then(|json| serde_json::from_str(json).ok());
                self.index.devices.simulate(number, simulation.unwrap_or_default());
            }
        }
        Ok(())
    }

    /// It answers without the catalog too, since that is when an operator needs it.
    pub async fn reports(&self) -> Result<Vec<DeviceReport>> {
        let (turn, devices) = (self.capacity.local_read().await?, self.index.devices.clone());
        _ = tokio::time::timeout(super::monitor::CATALOG_PATIENCE, self.follow_simulations()).await;
        blocking(move || {
            let _turn = turn;
            devices.probe(false);
            report(&devices, 0..devices.count())
        })
        .await
    }

    pub async fn simulate(self: &Arc<Self>, number: u64, simulation: Simulation) -> Result<DeviceReport> {
        if !self.can_simulate {
            return Err(ServiceError::InjectionDisabled);
        }
        let number = ServiceError::check_index("device", number, self.index.devices.count())?;
        CodeError::check(
            "latency_ms",
            simulation.latency_ms as usize,
            0..=Simulation::MAX_LATENCY_MS as usize,
        )?;
        if !(0.0..=1.0).contains(&simulation.error_rate) {
            return Err(ServiceError::Invalid(format!(
                "error_rate is {}, but must be from 0 to 1",
                simulation.error_rate
            )));
        }
        let (admin, devices) = (self.clone(), self.index.devices.clone());
        uncancellable(async move { admin.set_simulation(number, simulation).await }).await?;
        blocking(move || {
            devices.probe(false);
            report(&devices, number..number + 1).remove(0)
        })
        .await
    }

    async fn set_simulation(&self, number: usize, simulation: Simulation) -> Result<()> {
        let json = serde_json::to_string(&simulation).expect("a simulation has only text and numbers");
        self.index.catalog.set(&simulation_key(number), &json).await?;
        self.follow_simulations().await
    }

    /// Takes an empty location into use as the device, and rebuilds its shards.
    pub async fn replace(self: &Arc<Self>, number: u64) -> Result<Replacement> {
        let number = ServiceError::check_index("device", number, self.index.devices.count())?;
        let (turn, admin) = (self.capacity.repair().await?, self.clone());
        uncancellable(async move {
            let (_turn, devices) = (turn, admin.index.devices.clone());
            let adopted = blocking(move || devices.adopt(number)).await?;
            adopted.map_err(|error| {
                ServiceError::Conflict(format!("device {number} cannot be replaced: {error}"))
            })?;
            admin.set_simulation(number, Simulation::default()).await?;
            admin.index.devices.pardon(number);
            admin.rebuild_device(number).await
        })
        .await
    }

    async fn rebuild_device(&self, number: usize) -> Result<Replacement> {
        let repairs = self.repairs.as_task(TaskKind::Replace, number.to_string());
        let work = |manifest: &Manifest| 2 * manifest.size + SHARD_OVERHEAD_BYTES;
        let (mut total, mut after) = (0, None);
        while let Some(blobs) = self.next_blobs_on(number, &mut after).await? {
            total += blobs.iter().map(work).sum::<u64>();
        }
        repairs.progress.expect(total);

        let (mut replacement, mut done, mut after) = (Replacement::default(), 0, None);
        while let Some(blobs) = self.next_blobs_on(number, &mut after).await? {
            for manifest in &blobs {
                self.rebuild_shard(&repairs, number, manifest, &mut replacement).await?;
                done += work(manifest);
                repairs.progress.reach(done);
            }
        }
        Ok(replacement)
    }

    /// The blobs with a shard on a device, from the next page of the catalog if there is one.
    async fn next_blobs_on(
        &self,
        number: usize,
        after: &mut Option<Version>,
    ) -> Result<Option<Vec<Manifest>>> {
        let rows = self.index.catalog.blobs(*after).await?;
        *after = rows.last().map(|row| row.version);
        let manifests = rows.into_iter().filter_map(|row| Some(row.entry?.manifest));
        Ok(after.map(|_| manifests.filter(|manifest| manifest.devices.contains(&number)).collect()))
    }

    /// Rebuilds a shard that is missing. One that is there but damaged is left to the scrubber.
    async fn rebuild_shard(
        &self,
        repairs: &Repairs,
        number: usize,
        manifest: &Manifest,
        tally: &mut Replacement,
    ) -> Result<()> {
        if self.has_shard(number, manifest).await? {
            return Ok(());
        }
        let Some((message, extent)) = self.index.open_blob(&manifest.id, manifest.version).await? else {
            return Ok(());
        };
        let mode = RepairMode { dry_run: false, simulated: false, rate: None };
        let repaired = repairs.repair_extents(&message, extent..extent + 1, mode).await;
        if self.has_shard(number, manifest).await? {
            tally.rebuilt += 1;
        } else {
            tally.failed += 1;
            let error = repaired.err().map(|error| error.to_string());
            tracing::error!(id = %manifest.id, device = number, error, "could not rebuild a shard");
        }
        Ok(())
    }

    async fn has_shard(&self, number: usize, manifest: &Manifest) -> Result<bool> {
        let (devices, version) = (self.index.devices.clone(), manifest.version);
        let size =
            move || devices.call_each([number], (Work::Probe, None, 0), move |device| device.size(version));
        Ok(matches!(blocking(size).await?[..], [Ok(Some(_))]))
    }
}

fn report(devices: &Devices, numbers: std::ops::Range<usize>) -> Vec<DeviceReport> {
    let usage = |device: &OnlineDevice| {
        let (mut shards, mut bytes) = (0, 0);
        device.list(&mut |_, size| (shards, bytes) = (shards + 1, bytes + size))?;
        Ok((shards, bytes))
    };
    let usages = devices.call_each(numbers.clone(), (Work::Scan, None, usize::MAX), usage);
    let health = devices.health();
    let describe = |(number, usage): (usize, std::io::Result<(u64, u64)>)| {
        let (health, failures, usage) = (&health[number], devices.failures(number), usage.ok());
        DeviceReport {
            device: number,
            location: health.location.clone(),
            state: health.state(),
            problem: health.problem(),
            simulated: health.simulation.state,
            latency_ms: health.simulation.latency_ms,
            error_rate: health.simulation.error_rate,
            shards: usage.map(|(shards, _)| shards),
            used_bytes: usage.map(|(_, bytes)| bytes),
            read_errors: failures.get(Failure::Read),
            checksum_errors: failures.get(Failure::Checksum),
            write_errors: failures.get(Failure::Write),
            lies: failures.get(Failure::Lie),
        }
    };
    numbers.zip(usages).map(describe).collect()
}

fn simulation_key(number: usize) -> String {
    format!("simulation/{number}")
}

//! Showing, simulating and replacing devices.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::recover::Injected;
use super::repair::RepairMode;
use super::{Result, Service, ServiceError, blocking, uncancellable};
use crate::blob::{MAX_SHARDS, Manifest, losses_tolerated};
use crate::code::{CodeError, CodeSpec, StoredCode};
use crate::device::{DeviceHealth, in_parallel};
use crate::device::{SimulatedState, Simulation};

/// One device.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct DeviceReport {
    pub device: usize,
    /// Its directory or bucket.
    pub location: String,
    pub state: SimulatedState,
    /// Why it cannot be found, if it cannot.
    pub problem: Option<String>,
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
}

/// Whether the service can take writes.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Readiness {
    /// Whether the catalog answers and enough devices are writable for the default code.
    pub ready: bool,
    pub catalog: bool,
    pub devices: usize,
    pub devices_online: usize,
    /// How many writable devices a write needs.
    pub devices_needed: usize,
}

/// What replacing a device came to.
#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Replacement {
    /// The messages whose shard was rebuilt on it.
    pub rebuilt: u64,
    /// The messages whose shard could not be. The log names them.
    pub failed: u64,
}

impl Service {
    /// Reads the markers, and the simulated states that any front end may have set.
    pub(super) async fn refresh_devices(&self, patient: bool) -> Result<()> {
        let devices = self.devices.clone();
        blocking(move || devices.probe(patient)).await?;
        if self.config.fault_injection {
            let _order = self.simulation_order.lock().await;
            let settings = self.catalog.settings().await?;
            for number in 0..self.devices.count() {
                let simulation =
                    settings.get(&simulation_key(number)).and_then(|json| serde_json::from_str(json).ok());
                self.devices.simulate(number, simulation.unwrap_or_default());
            }
        }
        Ok(())
    }

    pub async fn device_reports(self: &Arc<Self>) -> Result<Vec<DeviceReport>> {
        let turn = self.capacity.local_read().await?;
        self.refresh_devices(false).await?;
        let service = self.clone();
        blocking(move || {
            let _turn = turn;
            in_parallel(service.devices.health().into_iter().enumerate(), |(number, health)| {
                service.report(number, &health)
            })
        })
        .await
    }

    fn report(&self, number: usize, health: &DeviceHealth) -> DeviceReport {
        let usage = health.found.as_ref().ok().and_then(|device| {
            let (mut shards, mut bytes) = (0, 0);
            device.list(&mut |_, size| (shards, bytes) = (shards + 1, bytes + size)).ok()?;
            Some((shards, bytes))
        });
        let [read_errors, checksum_errors, write_errors] = self.devices.errors(number).totals();
        DeviceReport {
            device: number,
            location: health.found.as_ref().unwrap_or(&self.devices.locations()[number]).location(),
            state: if health.is_online() { health.simulation.state } else { SimulatedState::Offline },
            problem: health.found.as_ref().err().cloned(),
            latency_ms: health.simulation.latency_ms,
            error_rate: health.simulation.error_rate,
            shards: usage.map(|(shards, _)| shards),
            used_bytes: usage.map(|(_, bytes)| bytes),
            read_errors,
            checksum_errors,
            write_errors,
        }
    }

    pub async fn simulate_device(
        self: &Arc<Self>,
        number: u64,
        simulation: Simulation,
    ) -> Result<DeviceReport> {
        self.require_injection()?;
        let number = ServiceError::check_index("device", number, self.devices.count())?;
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
        let json = serde_json::to_string(&simulation).map_err(crate::catalog::CatalogError::from)?;
        self.catalog.set(&simulation_key(number), &json).await?;
        self.refresh_devices(false).await?;
        let service = self.clone();
        blocking(move || service.report(number, &service.devices.health()[number])).await
    }

    /// Takes an empty location into use as the device, and rebuilds its shards.
    pub async fn replace_device(self: &Arc<Self>, number: u64) -> Result<Replacement> {
        let number = ServiceError::check_index("device", number, self.devices.count())?;
        let turn = self.capacity.repair().await?;
        let service = self.clone();
        uncancellable(async move {
            let _turn = turn;
            let devices = service.devices.clone();
            let adopted = blocking(move || devices.adopt(number)).await?;
            adopted.map_err(|error| {
                ServiceError::Conflict(format!("device {number} cannot be replaced: {error}"))
            })?;
            service.catalog.set(&simulation_key(number), "{}").await?;
            service.refresh_devices(true).await?;
            service.rebuild_device(number).await
        })
        .await
    }

    async fn rebuild_device(self: &Arc<Self>, number: usize) -> Result<Replacement> {
        let (mut replacement, mut after) = (Replacement::default(), String::new());
        loop {
            let entries = self.catalog.list(&after, 256).await?;
            let Some(last) = entries.last() else { return Ok(replacement) };
            after = last.manifest.id.as_str().to_owned();
            for entry in entries.iter().filter(|entry| entry.manifest.devices.contains(&number)) {
                self.rebuild_shard(number, &entry.manifest, &mut replacement).await?;
            }
        }
    }

    /// Rebuilds a shard that is missing. One that is there but damaged is left to the scrubber.
    async fn rebuild_shard(
        self: &Arc<Self>,
        number: usize,
        manifest: &Manifest,
        tally: &mut Replacement,
    ) -> Result<()> {
        if self.has_shard(number, manifest).await? {
            return Ok(());
        }
        let mode = RepairMode { dry_run: false, injected: Injected::Bypassed, rate: None };
        let repaired = self.repair_as(&manifest.id, mode).await;
        if self.has_shard(number, manifest).await? {
            tally.rebuilt += 1;
            return Ok(());
        }
        let current = self.catalog.get(&manifest.id).await?;
        if current.is_some_and(|entry| entry.manifest.version == manifest.version) {
            tally.failed += 1;
            tracing::error!(id = %manifest.id, device = number, error = ?repaired.err(), "could not rebuild a shard");
        }
        Ok(())
    }

    async fn has_shard(&self, number: usize, manifest: &Manifest) -> Result<bool> {
        let (devices, version) = (self.devices.clone(), manifest.version);
        blocking(move || matches!(devices.get(number).and_then(|device| device.size(version)), Ok(Some(_))))
            .await
    }

    pub async fn readiness(&self) -> Result<Readiness> {
        let ping = tokio::time::timeout(std::time::Duration::from_secs(2), self.catalog.ping());
        let catalog = matches!(ping.await, Ok(Ok(())));
        let (devices, shards) = (self.devices.clone(), self.devices.count().min(MAX_SHARDS));
        let tolerance = blocking(move || {
            // Anyone may ask, and requests to a bucket cost money. The background probe is recent enough.
            if !devices.are_remote() {
                devices.probe(false);
            }
            StoredCode::get(CodeSpec::default()).map(|code| losses_tolerated(&code, shards))
        });
        let devices_needed = shards - tolerance.await??.saturating_sub(self.config.write_margin);
        let health = self.devices.health();
        Ok(Readiness {
            ready: catalog && health.iter().filter(|health| health.is_writable()).count() >= devices_needed,
            catalog,
            devices: health.len(),
            devices_online: health.iter().filter(|health| health.is_online()).count(),
            devices_needed,
        })
    }
}

fn simulation_key(number: usize) -> String {
    format!("simulation/{number}")
}

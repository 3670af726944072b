//! Showing, simulating and replacing devices.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::device_advice::device_advice;
use super::monitor::CATALOG_PATIENCE;
use crate::catalog::Tally;
use crate::code::CodeError;
use crate::device::{DeviceHealth, DeviceState, Devices, Duty, Failure, SimulatedState, Simulation};
use crate::service::blobs::Blobs;
use crate::service::limits::capacity::Capacity;
use crate::service::upkeep::repair::Repairs;
use crate::service::upkeep::replace::Replacement;
use crate::service::{Result, ServiceError, blocking, uncancellable};

/// One device.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct DeviceReport {
    pub device: usize,
    /// Its directory or bucket.
    pub location: String,
    pub state: DeviceState,
    #[serde(default)]
    pub duty: Duty,
    #[serde(default)]
    pub zone: Option<String>,
    /// The free space on its file system, or null if it does not say.
    #[serde(default)]
    pub free_bytes: Option<u64>,
    /// The size of that file system.
    #[serde(default)]
    pub total_bytes: Option<u64>,
    /// Why it cannot be found or written, if it cannot.
    pub problem: Option<String>,
    /// Whether it is really missing, unreachable or hung, whatever is simulated.
    #[serde(default)]
    pub absent: bool,
    /// What the status says of it: each fault, and what to do.
    #[serde(default)]
    pub warnings: Vec<String>,
    /// The state that is simulated, which like the next two is set through this API.
    pub simulated: SimulatedState,
    pub latency_ms: u64,
    pub error_rate: f64,
    /// The number of shards that the catalog has on it, or null if either is away.
    pub shards: Option<u64>,
    /// Their size, taking a blob's shards to be equally large.
    pub used_bytes: Option<u64>,
    /// Shards that it failed to deliver since this server started or it was replaced, injected faults aside.
    /// A shard counts at most once an hour, and not while it is known to be lacking.
    pub read_errors: u64,
    /// Shards with a record that failed its checksum, counted likewise.
    pub checksum_errors: u64,
    /// Shards that could not be written to it.
    pub write_errors: u64,
    /// Wrong symbols that it was caught returning under valid checksums.
    pub lies: u64,
}

/// The devices that were taken into use.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Added {
    pub devices: Vec<usize>,
}

/// What the catalog has on one device.
#[derive(Debug, Clone, Copy, Default)]
struct Usage {
    shards: u64,
    bytes: u64,
}

#[derive(Debug)]
pub struct DeviceAdmin {
    pub(in crate::service) can_simulate: bool,
    pub(in crate::service) blobs: Blobs,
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
            let settings = self.blobs.catalog.settings().await?;
            for number in 0..self.blobs.devices.count() {
                let simulation =
                    settings.get(&simulation_key(number)).and_then(|json| serde_json::from_str(json).ok());
                self.blobs.devices.simulate(number, simulation.unwrap_or_default());
            }
        }
        Ok(())
    }

    /// It answers without the catalog too, since that is when an operator needs it.
    pub async fn reports(&self) -> Result<Vec<DeviceReport>> {
        let (turn, devices) = (self.capacity.local_read().await?, self.blobs.devices.clone());
        let from_catalog = async {
            self.follow_simulations().await.ok()?;
            self.blobs.catalog.tallies().await.ok()
        };
        let tallies = tokio::time::timeout(CATALOG_PATIENCE, from_catalog).await.ok().flatten();
        blocking(move || {
            let _turn = turn;
            devices.probe(false);
            report(&devices, tallies.as_deref())
        })
        .await
    }

    pub async fn simulate(self: &Arc<Self>, number: u64, simulation: Simulation) -> Result<DeviceReport> {
        if !self.can_simulate {
            return Err(ServiceError::InjectionDisabled);
        }
        let number = ServiceError::check_index("device", number, self.blobs.devices.count())?;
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
        let admin = self.clone();
        uncancellable(async move { admin.set_simulation(number, simulation).await }).await?;
        match simulation == Simulation::default() {
            true => tracing::info!(device = number, "the simulation of a device has ended"),
            false => {
                tracing::info!(device = number, state = ?simulation.state, "a device is being simulated")
            }
        }
        Ok(self.reports().await?.swap_remove(number))
    }

    async fn set_simulation(&self, number: usize, simulation: Simulation) -> Result<()> {
        let json = serde_json::to_string(&simulation).expect("a simulation has only text and numbers");
        self.blobs.catalog.set(&simulation_key(number), &json).await?;
        self.follow_simulations().await
    }

    /// Takes into use each listed location that is empty and that nothing is expected on.
    pub async fn add(self: &Arc<Self>) -> Result<Added> {
        let (tallies, mut added) = (self.blobs.catalog.tallies().await?, Vec::new());
        let mut refusals = Vec::new();
        for (number, report) in self.reports().await?.into_iter().enumerate() {
            let is_unused = Usage::of(number, &tallies).shards == 0;
            if report.state == DeviceState::Offline
                && report.problem.is_some()
                && !report.location.is_empty()
                && is_unused
            {
                match self.take_into_use(number, "added").await {
                    Ok(_) => added.push(number),
                    Err(ServiceError::Conflict(refusal)) => refusals.push(refusal),
                    Err(error) => return Err(error),
                }
            }
        }
        if refusals.is_empty() {
            return Ok(Added { devices: added });
        }
        refusals.extend((!added.is_empty()).then(|| format!("Devices {added:?} are in use")));
        Err(ServiceError::Conflict(refusals.join(". ")))
    }

    /// Takes an empty location into use as the device, and rebuilds its shards.
    pub async fn replace(self: &Arc<Self>, number: u64) -> Result<Replacement> {
        let number = ServiceError::check_index("device", number, self.blobs.devices.count())?;
        self.take_into_use(number, "replaced").await
    }

    async fn take_into_use(self: &Arc<Self>, number: usize, verb: &'static str) -> Result<Replacement> {
        let (turn, admin) = (self.capacity.repair().await?, self.clone());
        uncancellable(async move {
            let (_turn, devices) = (turn, admin.blobs.devices.clone());
            let failures = devices.failures(number);
            let _refilling = failures.excuse_absences();
            let adopt = move || {
                devices.probe(true);
                let is_new = devices.health()[number].absence.is_some();
                devices.adopt(number).map(|()| is_new)
            };
            let is_new = blocking(adopt).await?.map_err(|error| {
                ServiceError::Conflict(format!("device {number} cannot be {verb}: {error}"))
            })?;
            if is_new {
                failures.forget();
                tracing::info!(device = number, "an empty disk was taken into use");
            }
            admin.set_simulation(number, Simulation::default()).await?;
            admin.blobs.set_duty(number, Duty::Serving).await?;
            admin.blobs.devices.pardon(number);
            admin.repairs.refill(number).await
        })
        .await
    }
}

impl Usage {
    fn of(device: usize, tallies: &[Tally]) -> Self {
        let mut usage = Self::default();
        for tally in tallies {
            if let Some(profile) = tally.blob_profile()
                && let Some(shard) = profile.devices.iter().position(|&home| home == device)
                && !profile.damage().missing.contains(shard)
            {
                usage.shards += tally.blobs;
                usage.bytes += tally.blob_bytes / profile.devices.len() as u64;
            }
        }
        usage
    }
}

fn report(devices: &Devices, tallies: Option<&[Tally]>) -> Vec<DeviceReport> {
    let describe = |(number, health): (usize, &DeviceHealth)| {
        let failures = devices.failures(number);
        let usage = tallies.filter(|_| health.is_online()).map(|tallies| Usage::of(number, tallies));
        DeviceReport {
            device: number,
            location: health.location.clone(),
            state: health.state(),
            duty: health.duty,
            zone: health.zone.clone(),
            free_bytes: health.space.map(|space| space.free),
            total_bytes: health.space.map(|space| space.total),
            problem: health.problem(),
            absent: health.absence.is_some(),
            warnings: device_advice(number, health),
            simulated: health.simulation.state,
            latency_ms: health.simulation.latency_ms,
            error_rate: health.simulation.error_rate,
            shards: usage.map(|usage| usage.shards),
            used_bytes: usage.map(|usage| usage.bytes),
            read_errors: failures.get(Failure::Read),
            checksum_errors: failures.get(Failure::Checksum),
            write_errors: failures.get(Failure::Write),
            lies: failures.get(Failure::Lie),
        }
    };
    devices.health().iter().enumerate().map(describe).collect()
}

fn simulation_key(number: usize) -> String {
    format!("simulation/{number}")
}

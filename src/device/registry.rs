//! The store's numbered devices: which location is which, and how each is doing.
//!
//! A device is known by the marker on it, not by its place in the configuration. So swapped paths
//! do no harm, and a location without a marker, such as an empty mount point, is never written to.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

use super::{Device, Simulated, SimulatedState, Simulation};

/// What a device says it is.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Marker {
    pub store: String,
    pub device: usize,
}

/// A cheap handle on all devices.
#[derive(Debug, Clone)]
pub struct Devices(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    store: String,
    locations: Vec<Arc<dyn Device>>,
    /// By device number.
    health: RwLock<Vec<DeviceHealth>>,
    errors: Vec<ErrorCounts>,
    /// For device numbers that an older configuration had.
    unlisted_errors: ErrorCounts,
    /// Keeps a slow probe from undoing a later one.
    probes: Mutex<Probes>,
    has_recovery: AtomicBool,
}

#[derive(Debug, Default)]
struct Probes {
    started: u64,
    applied: u64,
}

#[derive(Debug, Clone)]
pub struct DeviceHealth {
    /// Where its marker was found, or why it was not.
    pub found: Result<Arc<dyn Device>, String>,
    pub simulation: Simulation,
}

impl DeviceHealth {
    pub fn is_online(&self) -> bool {
        self.found.as_ref().is_ok_and(|device| !device.is_down())
            && self.simulation.state != SimulatedState::Offline
    }

    pub fn is_writable(&self) -> bool {
        self.is_online() && self.simulation.state != SimulatedState::Full
    }
}

/// Since the process started.
#[derive(Debug, Default)]
pub struct ErrorCounts {
    read: AtomicU64,
    checksum: AtomicU64,
    write: AtomicU64,
}

impl ErrorCounts {
    pub fn note_read(&self) {
        self.read.fetch_add(1, Ordering::Relaxed);
    }

    pub fn note_checksum(&self) {
        self.checksum.fetch_add(1, Ordering::Relaxed);
    }

    pub fn note_write(&self) {
        self.write.fetch_add(1, Ordering::Relaxed);
    }

    /// Unreadable records, records that failed their checksum, and failed shard writes.
    pub fn totals(&self) -> [u64; 3] {
        [&self.read, &self.checksum, &self.write].map(|count| count.load(Ordering::Relaxed))
    }
}

impl Devices {
    /// All are offline until [`Self::probe`].
    pub fn new(store: String, locations: Vec<Arc<dyn Device>>) -> Self {
        let unknown = DeviceHealth {
            found: Err("it has not been probed yet".into()),
            simulation: Simulation::default(),
        };
        Self(Arc::new(Shared {
            store,
            health: RwLock::new(vec![unknown; locations.len()]),
            errors: locations.iter().map(|_| ErrorCounts::default()).collect(),
            unlisted_errors: ErrorCounts::default(),
            probes: Mutex::default(),
            has_recovery: AtomicBool::new(false),
            locations,
        }))
    }

    pub fn count(&self) -> usize {
        self.0.locations.len()
    }

    /// In the order of the configuration.
    pub fn locations(&self) -> &[Arc<dyn Device>] {
        &self.0.locations
    }

    /// Whether any is across a network.
    pub fn are_remote(&self) -> bool {
        self.locations().iter().any(|location| location.is_remote())
    }

    pub fn health(&self) -> Vec<DeviceHealth> {
        self.0.health.read().clone()
    }

    pub fn errors(&self, number: usize) -> &ErrorCounts {
        self.0.errors.get(number).unwrap_or(&self.0.unlisted_errors)
    }

    /// The device, if it is online.
    pub fn get(&self, number: usize) -> io::Result<Arc<dyn Device>> {
        match self.0.health.read().get(number).filter(|health| health.is_online()) {
            Some(DeviceHealth { found: Ok(device), simulation }) if *simulation == Simulation::default() => {
                Ok(device.clone())
            }
            Some(DeviceHealth { found: Ok(device), simulation }) => {
                Ok(Arc::new(Simulated::new(device.clone(), *simulation)))
            }
            _ => Err(io::Error::new(io::ErrorKind::NotConnected, "it is offline")),
        }
    }

    pub fn simulate(&self, number: usize, simulation: Simulation) {
        if let Some(health) = self.0.health.write().get_mut(number) {
            self.update(health, DeviceHealth { simulation, found: health.found.clone() });
        }
    }

    /// Reads the markers again. Only a `patient` probe waits for locations that are known to be down.
    pub fn probe(&self, patient: bool) {
        let turn = {
            let mut probes = self.0.probes.lock();
            probes.started += 1;
            probes.started
        };
        let found = self.identify(&read_markers(self.locations(), patient));
        let mut probes = self.0.probes.lock();
        if turn < probes.applied {
            return;
        }
        probes.applied = turn;
        for (number, (health, found)) in self.0.health.write().iter_mut().zip(found).enumerate() {
            match (&health.found, &found) {
                (Ok(_), Err(cause)) => tracing::warn!(device = number, %cause, "a device went offline"),
                (Err(_), Ok(_)) if turn > 1 => tracing::info!(device = number, "a device came online"),
                (Err(_), Err(cause)) if turn == 1 => {
                    tracing::warn!(device = number, %cause, "a device is offline")
                }
                _ => {}
            }
            self.update(health, DeviceHealth { found, simulation: health.simulation });
        }
    }

    fn update(&self, health: &mut DeviceHealth, new: DeviceHealth) {
        let was_ailing = health.found.is_err() || health.simulation != new.simulation;
        *health = new;
        if was_ailing && health.is_writable() {
            self.0.has_recovery.store(true, Ordering::Relaxed);
        }
    }

    /// Whether a device has come back since the last call.
    pub fn take_recovery(&self) -> bool {
        self.0.has_recovery.swap(false, Ordering::Relaxed)
    }

    fn identify(&self, markers: &[io::Result<Option<Marker>>]) -> Vec<Result<Arc<dyn Device>, String>> {
        let find = |number: usize| {
            let holds_it = |&place: &usize| matches!(&markers[place], Ok(Some(marker)) if *marker == self.marker(number));
            if let Some(place) = [number].into_iter().chain(0..markers.len()).find(holds_it) {
                return Ok(self.locations()[place].clone());
            }
            let location = self.locations()[number].location();
            Err(match &markers[number] {
                Ok(None) => format!(
                    "{location} has no device marker; restore its mount, or run `tannery devices replace {number}`"
                ),
                Ok(Some(marker)) if marker.store != self.0.store => {
                    format!("{location} belongs to another store")
                }
                Ok(Some(marker)) => {
                    format!("no location has its marker; {location} holds device {}", marker.device)
                }
                Err(error) => format!("{location} cannot be reached: {error}"),
            })
        };
        (0..self.count()).map(find).collect()
    }

    fn marker(&self, number: usize) -> Marker {
        Marker { store: self.0.store.clone(), device: number }
    }

    /// Makes an unmarked location the device `number`: its own if it can, else the first there is.
    /// A device that is present is left as it is.
    pub fn adopt(&self, number: usize) -> io::Result<()> {
        let markers = read_markers(self.locations(), true);
        let Err(cause) = self.identify(&markers).swap_remove(number) else {
            return Ok(());
        };
        let is_displaced = matches!(&markers[number], Ok(Some(marker)) if marker.store == self.0.store);
        let mut candidates = [number].into_iter().chain((0..self.count()).filter(|_| is_displaced));
        let place = candidates
            .find(|&place| matches!(markers[place], Ok(None)))
            .ok_or_else(|| io::Error::other(cause))?;
        self.mark(place, number)
    }

    /// Marks the locations of a new store, in their order.
    pub fn mark_all(&self) -> io::Result<()> {
        (0..self.count()).try_for_each(|number| self.mark(number, number))?;
        // Two names for one place would put two shards on one device, and one would replace the other.
        for (number, marker) in read_markers(self.locations(), true).into_iter().enumerate() {
            if let Some(Marker { device, .. }) = marker?.filter(|marker| marker.device != number) {
                return Err(io::Error::other(format!("devices {number} and {device} are the same place")));
            }
        }
        Ok(())
    }

    fn mark(&self, place: usize, number: usize) -> io::Result<()> {
        let location = &self.locations()[place];
        let written = location.write_marker(&serde_json::to_vec(&self.marker(number))?);
        written.map_err(|error| {
            io::Error::new(error.kind(), format!("cannot prepare {}: {error}", location.location()))
        })
    }
}

impl Marker {
    /// The marker at each location. One that cannot be parsed is as good as none.
    pub fn read_all(locations: &[Arc<dyn Device>]) -> Vec<io::Result<Option<Self>>> {
        read_markers(locations, true)
    }
}

fn read_markers(locations: &[Arc<dyn Device>], patient: bool) -> Vec<io::Result<Option<Marker>>> {
    let read = |location: &Arc<dyn Device>| {
        if !patient && location.is_down() {
            return Err(io::Error::new(io::ErrorKind::NotConnected, "its endpoint is not answering"));
        }
        Ok(location.read_marker()?.and_then(|bytes| serde_json::from_slice(&bytes).ok()))
    };
    if locations.iter().any(|location| location.is_remote()) {
        in_parallel(locations, read)
    } else {
        locations.iter().map(read).collect()
    }
}

/// Runs `work` for each item on a thread of its own: for waiting on many devices at once.
pub fn in_parallel<Item: Send, Output: Send>(
    items: impl IntoIterator<Item = Item>,
    work: impl Fn(Item) -> Output + Sync,
) -> Vec<Output> {
    std::thread::scope(|scope| {
        let work = &work;
        let threads: Vec<_> = items.into_iter().map(|item| scope.spawn(move || work(item))).collect();
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    })
}

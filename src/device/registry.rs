//! The store's numbered devices: which location is which, and how each is doing.

mod admission;
mod probing;

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use admission::Membership;
use parking_lot::{Mutex, RwLock};
pub use probing::Recovery;

use super::batch::{Batch, Pace};
use super::health::{DeviceHealth, Failure, FailureCounts};
use super::location::{Location, Work};
use super::marker::{Marker, Sighting};
use super::seating::{Whereabouts, locate};
use super::{BlobName, Device, OnlineDevice, SimulatedState, Simulation};
use super::{DiskAddress, Duty, Space};

/// Reads avoid a device for this long after it was caught lying. If it still lies, it is caught again.
const DISTRUST: Duration = Duration::from_secs(600);

const SILENCE: &str = "it has not answered yet";

/// A cheap handle on all devices. Calls to them block, but never for longer than their time-out.
#[derive(Debug, Clone)]
pub struct Devices(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    store: OnceLock<String>,
    /// In the order of the configuration, as are the sightings, each with the time when it began.
    locations: Vec<Arc<Location>>,
    sightings: Mutex<Vec<(Sighting, Instant)>>,
    /// By device number. They outnumber the locations if a device has been left out of the settings.
    seats: RwLock<Vec<Seat>>,
    /// By location.
    sites: OnceLock<Vec<Site>>,
    spaces: Mutex<Vec<Option<Space>>>,
    pace: Pace,
    recovery: Mutex<Option<Recovery>>,
    is_reporting: AtomicBool,
}

/// What the settings say of a location.
#[derive(Debug, Clone, Default)]
pub struct Site {
    pub zone: Option<String>,
    /// Its address in a cluster, by which its own node knows it too.
    pub disk: Option<DiskAddress>,
    /// Whether that is another node's.
    pub is_foreign: bool,
}

#[derive(Debug)]
struct Seat {
    /// The location that has its marker, or why none does.
    place: Result<usize, String>,
    whereabouts: Whereabouts,
    simulation: Simulation,
    /// As an operator has set it. [`Self::duty`] is what holds.
    assigned: Duty,
    membership: Membership,
    last_lie: Option<Instant>,
    failures: Arc<FailureCounts>,
}

impl Devices {
    /// All are offline until [`Self::probe`] and [`Self::belong_to`].
    pub fn new(devices: Vec<Arc<dyn Device>>, timeout: Duration, is_sequential: bool) -> io::Result<Self> {
        let count = devices.len();
        let location = |device| Location::new(device, is_sequential).map(Arc::new);
        Ok(Self(Arc::new(Shared {
            store: OnceLock::new(),
            locations: devices.into_iter().map(location).collect::<io::Result<_>>()?,
            sightings: Mutex::new(vec![(Sighting::Unreachable(SILENCE.into()), Instant::now()); count]),
            seats: RwLock::new((0..count).map(|place| Seat::new(Whereabouts::Expected(place))).collect()),
            sites: OnceLock::new(),
            spaces: Mutex::new(vec![None; count]),
            pace: Pace::new(timeout),
            recovery: Mutex::default(),
            is_reporting: AtomicBool::new(false),
        })))
    }

    /// Says whose markers count. It is said once.
    pub fn belong_to(&self, store: &str) {
        assert_eq!(self.0.store.get_or_init(|| store.into()), store);
        self.seat(&self.0.sightings.lock());
    }

    /// Logs which devices are offline, and from now on those that come and go. It is called once a
    /// new store has its markers, so that their absence alarms nobody.
    pub fn start_reporting(&self) {
        let seats = self.0.seats.read();
        self.0.is_reporting.store(true, Ordering::Relaxed);
        for (number, seat) in seats.iter().enumerate().filter(|(_, seat)| seat.duty() != Duty::Drained) {
            _ = seat.place.as_ref().inspect_err(|cause| report_offline(number, cause));
        }
    }

    /// It can grow, when a marker turns up with a higher number than any before.
    pub fn count(&self) -> usize {
        self.0.seats.read().len()
    }

    /// The numbers of the devices that may have shards.
    pub fn in_use(&self) -> Vec<usize> {
        self.numbers(Duty::may_have_shards)
    }

    /// The numbers of those that may get new ones.
    pub fn serving(&self) -> Vec<usize> {
        self.numbers(|duty| duty == Duty::Serving)
    }

    fn numbers(&self, is_wanted: impl Fn(Duty) -> bool) -> Vec<usize> {
        let seats = self.0.seats.read();
        (0..seats.len()).filter(|&number| is_wanted(seats[number].duty())).collect()
    }

    pub fn assign(&self, number: usize, duty: Duty) {
        self.0.seats.write()[number].assigned = duty;
    }

    /// It is said once.
    pub fn lie_at(&self, sites: Vec<Site>) {
        self.0.sites.get_or_init(|| sites);
    }

    fn site(&self, place: usize) -> Option<&Site> {
        self.0.sites.get()?.get(place)
    }

    fn name(&self, place: usize) -> String {
        let disk = self.site(place).and_then(|site| site.disk.as_ref());
        disk.map_or_else(|| self.0.locations[place].device.location(), DiskAddress::to_string)
    }

    /// Whether any is the disk of a node.
    pub fn are_on_nodes(&self) -> bool {
        self.0.sites.get().is_some_and(|sites| sites.iter().any(|site| site.disk.is_some()))
    }

    /// Whether any is a bucket.
    pub fn are_remote(&self) -> bool {
        self.0.locations.iter().any(|location| location.device.is_remote())
    }

    /// The most memory that the writer of one shard holds.
    pub fn writer_memory(&self) -> usize {
        self.0.locations.iter().map(|location| location.device.writer_memory()).max().unwrap_or(0)
    }

    pub fn batch<T: Send + 'static>(&self, work: Work, blob: Option<BlobName>) -> Batch<'_, T> {
        Batch::new(&self.0.pace, work, blob)
    }

    /// Makes one call to each of some devices, and gives up on at most `spare` late ones.
    pub fn call_each<T: Send + 'static>(
        &self,
        numbers: impl IntoIterator<Item = usize>,
        (work, blob, spare): (Work, Option<BlobName>, usize),
        call: impl Fn(&OnlineDevice) -> io::Result<T> + Clone + Send + 'static,
    ) -> Vec<io::Result<T>> {
        let mut batch = self.batch(work, blob);
        for number in numbers {
            match self.get(number) {
                Ok(device) if spare > 0 && device.is_too_slow_for(work) => {
                    batch.add_result(Err(io::Error::new(io::ErrorKind::TimedOut, "it is too slow")));
                }
                Ok(device) => batch.add(device, call.clone()),
                Err(error) => batch.add_result(Err(error)),
            }
        }
        batch.wait(spare)
    }

    /// The device, if it is online. This never blocks.
    pub fn get(&self, number: usize) -> io::Result<OnlineDevice> {
        let seats = self.0.seats.read();
        let online = seats.get(number).filter(|seat| seat.simulation.state != SimulatedState::Offline);
        let found = online.and_then(|seat| {
            let place = *seat.place.as_ref().ok()?;
            let location = self.0.locations[place].clone();
            self.silence(&location).is_none().then(|| OnlineDevice {
                markers: self.0.clone(),
                number,
                place,
                location,
                simulation: seat.simulation,
                is_distrusted: seat.is_distrusted(),
            })
        });
        found.ok_or_else(|| io::ErrorKind::NotConnected.into())
    }

    /// Why a location that has its marker counts as offline all the same.
    fn silence(&self, location: &Location) -> Option<&'static str> {
        if location.device.is_down() {
            return Some("is not answering");
        }
        let is_hung =
            location.standing().stuck_since.is_some_and(|since| since.elapsed() > self.0.pace.timeout);
        is_hung.then_some("is hung: a call to it has not returned within device_timeout")
    }

    pub fn health(&self) -> Vec<DeviceHealth> {
        let describe = |seat: &Seat| {
            let location = seat.whereabouts.place().map(|place| &self.0.locations[place]);
            let name = seat.whereabouts.place().map(|place| self.name(place)).unwrap_or_default();
            let site = seat.whereabouts.place().and_then(|place| self.site(place));
            let standing = location.map(|location| location.standing()).unwrap_or_default();
            let silence = || self.silence(location?).map(|silence| format!("{name} {silence}"));
            DeviceHealth {
                duty: seat.duty(),
                zone: site.and_then(|site| site.zone.clone()),
                node: site.and_then(|site| Some(site.disk.as_ref()?.node.to_string())),
                is_out_of_reach: location.is_some_and(|location| location.device.is_down()),
                space: seat.place.as_ref().ok().and_then(|&place| self.0.spaces.lock()[place]),
                absence: seat.place.clone().err().or_else(silence),
                location: name,
                simulation: seat.simulation,
                write_failure: standing.write_failure,
                is_slow: standing.is_slow(),
                is_too_slow_to_change: standing.is_too_slow_to_change(),
                is_distrusted: seat.is_distrusted(),
            }
        };
        self.0.seats.read().iter().map(describe).collect()
    }

    /// A device that is not known has counts that nobody sees.
    pub fn failures(&self, number: usize) -> Arc<FailureCounts> {
        self.0.seats.read().get(number).map(|seat| seat.failures.clone()).unwrap_or_default()
    }

    /// Deletes the shards of some blobs, and returns the blobs that are certainly gone from every device.
    pub fn delete_all(&self, blobs: &[BlobName]) -> Vec<BlobName> {
        let wanted: Arc<[BlobName]> = blobs.into();
        let delete = move |device: &OnlineDevice| device.delete_all(&wanted);
        let answers = self.call_each(self.in_use(), (Work::Delete, None, usize::MAX), delete);
        let is_gone =
            |blob: &BlobName| answers.iter().all(|gone| gone.as_ref().is_ok_and(|gone| gone.contains(blob)));
        blobs.iter().copied().filter(is_gone).collect()
    }

    /// Notes that a device returned this many wrong symbols under valid checksums.
    pub fn note_lies(&self, number: usize, symbols: u64) {
        self.failures(number).add(Failure::Lie, symbols);
        let seat = &mut self.0.seats.write()[number];
        if !seat.is_distrusted() {
            tracing::error!(
                device = number,
                symbols,
                "a device returned wrong symbols under valid checksums"
            );
        }
        seat.last_lie = Some(Instant::now());
    }

    pub fn simulate(&self, number: usize, simulation: Simulation) {
        if std::mem::replace(&mut self.0.seats.write()[number].simulation, simulation) != simulation {
            self.pardon(number);
        }
    }

    /// Forgets a device's slowness, failures and lies, for when their cause is known to be gone.
    pub fn pardon(&self, number: usize) {
        let seat = &mut self.0.seats.write()[number];
        seat.last_lie = None;
        seat.place.iter().for_each(|&place| self.0.locations[place].pardon());
        if seat.simulation.state != SimulatedState::Offline {
            self.note_recovery(None);
        }
    }

    /// Reads one location's marker on this thread, and acts on what it says.
    pub(super) fn look(&self, place: usize) -> Sighting {
        let (began, sighting) = (Instant::now(), Sighting::at(&*self.0.locations[place].device));
        let mut sightings = self.0.sightings.lock();
        // A slow look must not undo a later one.
        if began >= sightings[place].1 {
            let before = std::mem::replace(&mut sightings[place], (sighting.clone(), began));
            if before.0 != sighting {
                self.seat(&sightings);
            }
        }
        sighting
    }

    /// What each location held when it was last probed, with its name.
    pub fn sightings(&self) -> Vec<(String, Sighting)> {
        let names = (0..self.0.locations.len()).map(|place| self.name(place));
        names.zip(self.0.sightings.lock().iter().map(|(sighting, _)| sighting.clone())).collect()
    }

    /// Finds each device's location among the sightings.
    fn seat(&self, sightings: &[(Sighting, Instant)]) {
        let Some(store) = self.0.store.get() else { return };
        let sightings: Vec<&Sighting> = sightings.iter().map(|(sighting, _)| sighting).collect();
        let mut seats = self.0.seats.write();
        let located = locate(store, &sightings, seats.len());
        seats.resize_with(located.len(), || Seat::new(Whereabouts::Unlisted));
        for (number, (seat, whereabouts)) in seats.iter_mut().zip(located).enumerate() {
            let place = match whereabouts {
                Whereabouts::Found(place) => {
                    seat.membership = Membership::Member;
                    Ok(place)
                }
                Whereabouts::Expected(place)
                    if seat.membership != Membership::Member && *sightings[place] == Sighting::Unmarked =>
                {
                    let location = self.name(place);
                    Err(format!(
                        "{location} has no device marker yet; `tannery devices add` takes it into use"
                    ))
                }
                Whereabouts::Expected(place) => {
                    let marker = Marker { store: store.clone(), device: number };
                    Err(sightings[place].explain(&self.name(place), &marker))
                }
                Whereabouts::Unlisted => Err(format!(
                    "no location in `devices` has its marker; list it again, or list an empty one and run \
                     `tannery devices replace {number}`"
                )),
            };
            match (&seat.place, &place) {
                _ if !self.0.is_reporting.load(Ordering::Relaxed) || seat.duty() == Duty::Drained => {}
                (Ok(_), Err(cause)) => report_offline(number, cause),
                (Err(_), Ok(place)) => {
                    tracing::info!(device = number, "a device came online");
                    self.note_recovery(Some(*place));
                }
                _ => {}
            }
            seat.place = place;
            seat.whereabouts = whereabouts;
        }
    }

    pub(super) fn marker(&self, number: usize) -> Option<Marker> {
        self.0.store.get().map(|store| Marker { store: store.clone(), device: number })
    }

    /// Makes the location where device `number` is expected that device, if it is unmarked.
    /// A device that is present is left as it is.
    pub fn adopt(&self, number: usize) -> io::Result<()> {
        self.probe(true);
        let seat = self.0.seats.read().get(number).map(|seat| (seat.place.clone(), seat.whereabouts));
        let Some((Err(cause), whereabouts)) = seat else { return self.flush([number]) };
        let sightings = self.sightings();
        let is_free = |&place: &usize| matches!(sightings[place].1, Sighting::Unmarked | Sighting::Garbled);
        let place = whereabouts.place().filter(is_free).ok_or_else(|| io::Error::other(cause))?;
        self.check_mounts([place])?;
        // An attempt that was cut off leaves a partial marker, and no start clears an unmarked location.
        let (device, mut batch) = (self.0.locations[place].device.clone(), self.batch(Work::Scan, None));
        batch.add_at(&self.0.locations[place], move || device.discard_partial_writes(Duration::ZERO));
        batch.wait(0);
        self.mark(place, number)
    }

    /// Removes the files of writes that were cut off at least this long ago, as far as it can.
    pub fn discard_partial_writes(&self, age: Duration) {
        let discard = move |device: &OnlineDevice| device.discard_partial_writes(age);
        self.call_each(0..self.count(), (Work::Scan, None, usize::MAX), discard);
    }

    /// Closes the devices that are online to other accounts, as far as it can.
    pub fn make_private(&self) {
        self.call_each(0..self.count(), (Work::Scan, None, usize::MAX), |online| {
            online.location.device.make_private()
        });
    }

    /// Marks the locations of a new store in their order, passing over any that an earlier attempt marked.
    pub fn mark_all(&self) -> io::Result<()> {
        self.check_mounts(0..self.0.locations.len())?;
        for (number, (_, sighting)) in self.sightings().iter().enumerate() {
            if *sighting == Sighting::Unmarked {
                self.mark(number, number)?;
            }
        }
        // Two names for one place would put two shards on one device, and one would replace the other.
        self.probe(true);
        for (number, (_, sighting)) in self.sightings().iter().enumerate() {
            if let Some(Marker { device, .. }) = sighting.marker().filter(|marker| marker.device != number) {
                let twins = format!("devices {number} and {device} are the same place");
                return Err(io::Error::new(io::ErrorKind::InvalidInput, twins));
            }
        }
        self.flush(0..self.count())
    }

    /// Makes durable what can be seen on those of these devices that are online, before the catalog relies on it.
    pub fn flush(&self, numbers: impl IntoIterator<Item = usize>) -> io::Result<()> {
        let online = numbers.into_iter().filter(|&number| self.get(number).is_ok());
        self.call_each(online, (Work::Commit, None, 0), OnlineDevice::flush).into_iter().collect()
    }

    /// The first location that has shards but no marker.
    pub fn unmarked_shards(&self) -> io::Result<Option<String>> {
        for (location, (name, sighting)) in self.0.locations.iter().zip(self.sightings()) {
            let mut has_shards = false;
            if sighting == Sighting::Unmarked {
                super::unless_missing(location.device.list("", &mut |_, _| has_shards = true))?;
            }
            if has_shards {
                return Ok(Some(name));
            }
        }
        Ok(None)
    }

    fn mark(&self, place: usize, number: usize) -> io::Result<()> {
        let marker = self.marker(number).expect("the store is known before a device is marked");
        let (devices, mut batch) = (self.clone(), self.batch(Work::Commit, None));
        batch.add_at(&self.0.locations[place], move || {
            marker.write_to(&*devices.0.locations[place].device)?;
            devices.look(place);
            Ok(())
        });
        batch.wait(0).into_iter().collect()
    }
}

fn report_offline(device: usize, cause: &str) {
    tracing::warn!(device, %cause, "a device is offline");
}

impl Seat {
    fn new(whereabouts: Whereabouts) -> Self {
        Self {
            place: Err(SILENCE.into()),
            whereabouts,
            simulation: Simulation::default(),
            assigned: Duty::Serving,
            membership: Membership::Member,
            last_lie: None,
            failures: Arc::default(),
        }
    }

    fn duty(&self) -> Duty {
        if (self.assigned, self.membership) == (Duty::Serving, Membership::New) {
            Duty::New
        } else {
            self.assigned
        }
    }

    fn is_distrusted(&self) -> bool {
        self.last_lie.is_some_and(|lie| lie.elapsed() < DISTRUST)
    }
}

//! A wrapper that makes a device slow, flaky or full.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Device, Fetched, Pending, ShardWriter};
use crate::device::Version;

/// How a device is to behave. Fields left out return to normal.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Simulation {
    pub state: SimulatedState,
    /// Added to each batch of reads and to each commit.
    #[schema(maximum = 10_000)]
    pub latency_ms: u64,
    /// The chance that a read or a commit fails.
    #[schema(minimum = 0, maximum = 1)]
    pub error_rate: f64,
}

impl Simulation {
    pub const MAX_LATENCY_MS: u64 = 10_000;
}

/// Whether a device serves reads and writes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
#[schema(as = DeviceState)]
pub enum SimulatedState {
    /// Reads and writes work
    #[default]
    Online,
    /// Nothing works
    Offline,
    /// Reads and deletions work, but there is no room to write
    Full,
}

#[derive(Debug)]
pub struct Simulated {
    device: Arc<dyn Device>,
    simulation: Simulation,
}

impl Simulated {
    pub fn new(device: Arc<dyn Device>, simulation: Simulation) -> Self {
        Self { device, simulation }
    }
}

impl Device for Simulated {
    fn location(&self) -> String {
        self.device.location()
    }

    fn is_remote(&self) -> bool {
        self.device.is_remote()
    }

    fn read_marker(&self) -> io::Result<Option<Vec<u8>>> {
        self.device.read_marker()
    }

    fn write_marker(&self, marker: &[u8]) -> io::Result<()> {
        self.device.write_marker(marker)
    }

    fn create(&self, version: Version) -> io::Result<Box<dyn ShardWriter>> {
        if self.simulation.state == SimulatedState::Full {
            return Err(io::Error::new(io::ErrorKind::StorageFull, "it is full (simulated)"));
        }
        Ok(Box::new(SimulatedWriter { writer: self.device.create(version)?, simulation: self.simulation }))
    }

    fn read(&self, version: Version, ranges: Vec<Range<u64>>) -> Pending {
        let Simulation { latency_ms, error_rate, .. } = self.simulation;
        let (due, pending) =
            (Instant::now() + Duration::from_millis(latency_ms), self.device.read(version, ranges));
        Box::new(move || {
            let mut real = pending();
            let mut fetched =
                Fetched { requests: real.requests, bytes_read: real.bytes_read, ..Fetched::default() };
            for delivered in real.ranges_mut() {
                fetched.push(if rand::random::<f64>() < error_rate { &[] } else { delivered });
            }
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            fetched
        })
    }

    fn size(&self, version: Version) -> io::Result<Option<u64>> {
        self.device.size(version)
    }

    fn delete(&self, version: Version) -> io::Result<()> {
        self.device.delete(version)
    }

    fn list(&self, visit: &mut dyn FnMut(Version, u64)) -> io::Result<()> {
        self.device.list(visit)
    }
}

struct SimulatedWriter {
    writer: Box<dyn ShardWriter>,
    simulation: Simulation,
}

impl ShardWriter for SimulatedWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.writer.write(bytes)
    }

    fn commit(self: Box<Self>) -> io::Result<()> {
        std::thread::sleep(Duration::from_millis(self.simulation.latency_ms));
        if rand::random::<f64>() < self.simulation.error_rate {
            return Err(io::Error::other("an I/O error (simulated)"));
        }
        self.writer.commit()
    }
}

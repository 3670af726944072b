//! A wrapper that makes a device slow, flaky or full.

use std::io;
use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Device, Fetched, ShardWriter};
use crate::device::BlobName;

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
    /// Every symbol is returned with one bit inverted, under a valid checksum
    Lying,
}

/// The calls that a simulation changes. Lying needs the format, and so is left to the reader of blobs.
pub(super) struct Simulated<'a> {
    pub device: &'a dyn Device,
    pub simulation: Simulation,
}

impl Simulated<'_> {
    pub fn create(&self, blob: BlobName) -> io::Result<Box<dyn ShardWriter>> {
        self.simulation.check_room()?;
        Ok(Box::new(SimulatedWriter { writer: self.device.create(blob)?, simulation: self.simulation }))
    }

    pub fn test_write(&self, marker: &[u8]) -> io::Result<()> {
        self.simulation.check_room()?;
        self.simulation.hinder()?;
        self.device.test_write(marker)
    }

    pub fn read_if_cached(&self, blob: BlobName, ranges: &[Range<u64>]) -> Option<Fetched> {
        let is_unhindered = self.simulation.latency_ms == 0 && self.simulation.error_rate == 0.0;
        is_unhindered.then(|| self.device.read_if_cached(blob, ranges))?
    }

    pub fn read(&self, blob: BlobName, ranges: &[Range<u64>]) -> Fetched {
        std::thread::sleep(Duration::from_millis(self.simulation.latency_ms));
        let mut real = self.device.read(blob, ranges);
        if self.simulation.error_rate == 0.0 {
            return real;
        }
        let (requests, bytes_read, failure) = (real.requests, real.bytes_read, real.failure.take());
        let mut fetched = Fetched { requests, bytes_read, failure, ..Fetched::default() };
        for delivered in real.ranges_mut() {
            let chance = self.simulation.take_chance();
            fetched.push(if chance.is_ok() { delivered } else { &[] });
            fetched.failure = chance.err().or(fetched.failure);
        }
        fetched
    }
}

impl Simulation {
    fn check_room(self) -> io::Result<()> {
        match self.state {
            SimulatedState::Full => Err(io::Error::new(io::ErrorKind::StorageFull, "it is full (simulated)")),
            _ => Ok(()),
        }
    }

    fn hinder(self) -> io::Result<()> {
        std::thread::sleep(Duration::from_millis(self.latency_ms));
        self.take_chance()
    }

    fn take_chance(self) -> io::Result<()> {
        if rand::random::<f64>() < self.error_rate {
            return Err(io::Error::new(io::ErrorKind::Interrupted, "an I/O error (simulated)"));
        }
        Ok(())
    }
}

struct SimulatedWriter {
    writer: Box<dyn ShardWriter>,
    simulation: Simulation,
}

impl ShardWriter for SimulatedWriter {
    fn plan_for(&mut self, bytes: u64) {
        self.writer.plan_for(bytes);
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.writer.write(bytes)
    }

    fn commit(self: Box<Self>) -> io::Result<()> {
        self.simulation.hinder()?;
        self.writer.commit()
    }
}

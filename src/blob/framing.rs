//! Checking what surrounds a shard's records: its header and its trailer.

use std::io;
use std::sync::Arc;

use super::ShardSet;
use super::format::header;
use super::source::Source;
use crate::device::{OnlineDevice, Work, is_passing};

/// Whether a shard has its size, header and trailer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Framing {
    Intact,
    Damaged,
    /// Its device says that there is no such shard.
    Absent,
    /// Its device is offline, slow, or failing for now.
    Unknown,
}

/// The shards of a blob whose framing is not intact.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct BadFraming {
    pub damaged: ShardSet,
    pub absent: ShardSet,
    pub unknown: ShardSet,
    /// The reads that it took to find out.
    pub requests: u64,
}

impl BadFraming {
    /// The shards that are known to need writing anew.
    pub fn broken(self) -> ShardSet {
        self.damaged.with(self.absent)
    }
}

/// Checks the framing of each shard, given the bytes that its trailer should have.
pub fn check_framing(source: &Source, trailer: &Arc<[u8]>) -> BadFraming {
    let manifest = &source.blob.manifest;
    let (name, mut batch) = (manifest.name, source.devices.batch(Work::Read, None));
    for (shard, &number) in manifest.devices.iter().enumerate() {
        let (header, trailer) = (header(&*source.format, source.blob.layout.first(), shard), trailer.clone());
        let start = source.blob.layout.trailer_offset(shard);
        let end = start + trailer.len() as u64;
        let check = move |device: &OnlineDevice| {
            let Some(size) = device.size(name)? else { return Ok(Framing::Absent) };
            let ends = [0..header.len() as u64, start..end];
            let is_intact = size == end
                && device.read(name, &ends).into_result()?.strip_suffix(&*trailer) == Some(&header);
            Ok(if is_intact { Framing::Intact } else { Framing::Damaged })
        };
        match source.devices.get(number) {
            Ok(device) if device.is_too_slow_to_change() => {
                batch.add_result(Err(io::ErrorKind::TimedOut.into()))
            }
            Ok(device) => batch.add(device, check),
            Err(error) => batch.add_result(Err(error)),
        }
    }
    let framing = |answer: io::Result<Framing>| match answer {
        Ok(framing) => framing,
        Err(error) if is_passing(&error) => Framing::Unknown,
        Err(_) => Framing::Damaged,
    };
    let framings: Vec<Framing> = batch.wait(0).into_iter().map(framing).collect();
    let with = |wanted| (0..framings.len()).filter(|&shard| framings[shard] == wanted).collect();
    BadFraming {
        damaged: with(Framing::Damaged),
        absent: with(Framing::Absent),
        unknown: with(Framing::Unknown),
        requests: 2 * framings.len() as u64,
    }
}

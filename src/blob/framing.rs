//! Reading what surrounds a shard's records: its header and its trailer.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::format::{FOOTER_BYTES, Footer, HEADER_BYTES};
use super::{Keys, Source, Trailer, TrailerError};
use crate::device::{Devices, OnlineDevice, Version, Work, is_passing};

/// Whether a shard has its size, header and trailer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Framing {
    Intact,
    Damaged,
    /// Its device is offline, slow, or failing for now.
    Unknown,
}

/// The framing of each shard, given the bytes that its trailer should have.
pub fn check_framing(source: &Source, trailer: &Arc<[u8]>) -> Vec<Framing> {
    let manifest = &source.blob.manifest;
    let (version, mut batch) = (manifest.version, source.devices.batch(Work::Read, None));
    for (shard, &number) in manifest.devices.iter().enumerate() {
        let (header, trailer) = (source.format.header(shard), trailer.clone());
        let start = source.blob.layout.trailer_offset(shard);
        let end = start + trailer.len() as u64;
        let is_intact = move |device: &OnlineDevice| {
            Ok(device.size(version)? == Some(end)
                && read(device, version, &[0..HEADER_BYTES as u64, start..end])?.strip_suffix(&*trailer)
                    == Some(&header))
        };
        match source.devices.get(number) {
            Ok(device) if device.is_too_slow_to_change() => {
                batch.add_result(Err(io::ErrorKind::TimedOut.into()))
            }
            Ok(device) => batch.add(device, is_intact),
            Err(error) => batch.add_result(Err(error)),
        }
    }
    let framing = |answer: io::Result<bool>| match answer {
        Ok(true) => Framing::Intact,
        Err(error) if is_passing(&error) => Framing::Unknown,
        _ => Framing::Damaged,
    };
    batch.wait(0).into_iter().map(framing).collect()
}

/// The first good trailer among a blob's shards, given as their devices and sizes. A sealed one is
/// preferred, since anyone can write the other kind.
pub fn read_trailer(
    devices: &Devices,
    keys: &Arc<Keys>,
    version: Version,
    shards: &[(usize, u64)],
) -> Result<Trailer, TrailerError> {
    let mut best: Result<Trailer, _> = Err(TrailerError::Absent);
    for &(number, size) in shards {
        let owned_keys = keys.clone();
        let parse = move |device: &OnlineDevice| {
            let end = |bytes: usize| {
                read(device, version, std::slice::from_ref(&(size.saturating_sub(bytes as u64)..size)))
            };
            Ok(match Footer::parse(&end(FOOTER_BYTES)?) {
                Ok(footer) => Trailer::parse(&end(footer.trailer_bytes)?, version, &owned_keys),
                Err(error) => Err(error),
            })
        };
        let answer = devices.call_each([number], (Work::Read, None, 0), parse).remove(0);
        match answer.unwrap_or_else(|error| Err(TrailerError::Unreadable(error.to_string()))) {
            Ok(trailer) if trailer.manifest.key.is_some() || keys.newest().is_none() => return Ok(trailer),
            Ok(trailer) => best = best.or(Ok(trailer)),
            Err(_) if best.as_ref().err().is_none_or(TrailerError::is_inconclusive) => {}
            Err(error) => best = Err(error),
        }
    }
    best
}

fn read(device: &OnlineDevice, version: Version, ranges: &[Range<u64>]) -> io::Result<Vec<u8>> {
    let mut fetched = device.read(version, ranges);
    fetched.failure.take().map_or(Ok(fetched.into_bytes()), Err)
}

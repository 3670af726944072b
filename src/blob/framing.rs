//! Checking what surrounds a shard's records: its header and its trailer.

use std::io;
use std::sync::Arc;

use super::format::HEADER_BYTES;
use super::source::Source;
use crate::device::{OnlineDevice, Work, is_passing};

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
                && device
                    .read(version, &[0..HEADER_BYTES as u64, start..end])
                    .into_result()?
                    .strip_suffix(&*trailer)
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

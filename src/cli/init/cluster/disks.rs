//! Reading `HOST:/PATH`, and what a parity bears on such disks.

use std::collections::BTreeMap;
use std::path::PathBuf;

use crate::blob::MAX_SHARDS;
use crate::cli::init::disks::DEVICE_DIRECTORY;
use crate::cli::init::refusal;
use crate::code::ArrayShape;
use crate::device::{DiskAddress, MAX_DEVICES};

/// The host and the path, unless this is a path of this machine.
pub fn split(text: &str) -> Option<(&str, &str)> {
    let (host, path) = text.split_at(text.find(":/")?);
    (!host.contains('/') && !path.starts_with("://")).then_some((host, &path[1..]))
}

pub fn read(arguments: &[PathBuf], port: u16) -> anyhow::Result<Vec<DiskAddress>> {
    let mut texts = Vec::new();
    for argument in arguments {
        let text = argument.to_str().ok_or_else(|| refusal("a disk's path is not valid UTF-8".into()))?;
        expand(text, &mut texts)?;
    }
    let disk = |text: &String| {
        let (host, path) = split(text).ok_or_else(|| {
            refusal(format!("{text} names no machine; in a cluster, write each disk as HOST:/PATH"))
        })?;
        on_machine(host, port, &format!("{path}/{DEVICE_DIRECTORY}")).ok_or_else(|| {
            refusal(format!(
                "{text:?} is not a host without a port and a path that is spelt out, such as node1:/mnt/disk1"
            ))
        })
    };
    texts.iter().map(disk).collect()
}

pub fn on_machine(host: &str, port: u16, path: &str) -> Option<DiskAddress> {
    let is_plain = !path.contains(char::is_control) && !host.starts_with(['.', '-']);
    format!("tannery://{host}:{port}{path}").parse().ok().filter(|_| is_plain)
}

/// Spells out `{1..4}`, where no shell has, and MinIO's `{1...4}`.
fn expand(text: &str, into: &mut Vec<String>) -> anyhow::Result<()> {
    let range = || {
        let (before, rest) = text.split_once('{')?;
        let (inside, after) = rest.split_once('}')?;
        let (first, last) = inside.split_once("...").or(inside.split_once(".."))?;
        let numbers = first.parse::<u32>().ok()?..=last.parse().ok()?;
        (!numbers.is_empty()).then_some((before, numbers, first.len(), after))
    };
    match range() {
        Some((before, mut numbers, width, after)) => {
            numbers.try_for_each(|number| expand(&format!("{before}{number:0width$}{after}"), into))
        }
        None if into.len() == MAX_DEVICES => Err(refusal(format!("a store has at most {MAX_DEVICES} disks"))),
        None => {
            into.push(text.into());
            Ok(())
        }
    }
}

/// How many of a blob's shards each zone has when they are spread as evenly as can be, the most first.
pub struct Spread(Vec<usize>);

impl Spread {
    /// `zones` has each disk's.
    pub fn over(zones: &[String]) -> Self {
        let mut disks = BTreeMap::new();
        zones.iter().for_each(|zone| *disks.entry(zone).or_insert(0) += 1);
        let mut shares = vec![0; disks.len()];
        let turns = (0..zones.len())
            .flat_map(|round| disks.values().enumerate().filter(move |&(_, &count)| round < count));
        turns.take(MAX_SHARDS).for_each(|(zone, _)| shares[zone] += 1);
        shares.sort_unstable_by(|first, second| second.cmp(first));
        Self(shares)
    }

    pub fn zones(&self) -> usize {
        self.0.len()
    }

    pub fn shards(&self) -> usize {
        self.0.iter().sum()
    }

    /// The least parity from `usual` up with which any one zone may be lost.
    pub fn parity_for_a_zone(&self, usual: usize) -> Option<usize> {
        (usual.max(self.0[0])..self.shards())
            .find(|&parity| ArrayShape::for_devices(self.shards(), parity).is_ok())
    }

    pub fn bears_a_zone(&self, parity: usize) -> bool {
        self.0[0] <= parity
    }
}

/// Whether the zones that are left, whichever is lost, have the greater part of the disks, and enough for this parity.
pub fn writes_without_any(zones: &[String], parity: usize) -> bool {
    zones.iter().all(|lost| {
        let left = zones.iter().filter(|&zone| zone != lost).count();
        2 * left > zones.len() && ArrayShape::for_devices(left.min(MAX_SHARDS), parity).is_ok()
    })
}

use std::io;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::faults::{Extent, FaultKind, Injection};
use super::shard::Trailer;
use super::*;
use crate::code::decode::paper::Depths;
use crate::code::{Decoder, GraphKind, LocalRead};
use crate::device::{Device, Devices, Directory, Pending, ShardWriter, Version};

/// Every range asked of any device, with the device's location.
type Seen = Arc<Mutex<Vec<(String, Range<u64>)>>>;

#[derive(Debug)]
struct Counting(Directory, Seen);

impl Device for Counting {
    fn location(&self) -> String {
        self.0.location()
    }
    fn read_marker(&self) -> io::Result<Option<Vec<u8>>> {
        self.0.read_marker()
    }
    fn write_marker(&self, marker: &[u8]) -> io::Result<()> {
        self.0.write_marker(marker)
    }
    fn create(&self, version: Version) -> io::Result<Box<dyn ShardWriter>> {
        self.0.create(version)
    }
    fn read(&self, version: Version, ranges: Vec<Range<u64>>) -> Pending {
        self.1.lock().extend(ranges.iter().map(|range| (self.location(), range.clone())));
        self.0.read(version, ranges)
    }
    fn size(&self, version: Version) -> io::Result<Option<u64>> {
        self.0.size(version)
    }
    fn delete(&self, version: Version) -> io::Result<()> {
        self.0.delete(version)
    }
    fn list(&self, visit: &mut dyn FnMut(Version, u64)) -> io::Result<()> {
        self.0.list(visit)
    }
}

/// Writes a message of counting bytes, as the manifest lays it out.
fn written(manifest: &Manifest) -> (tempfile::TempDir, Devices, Seen) {
    let (root, seen) = (tempfile::tempdir().unwrap(), Seen::default());
    let device = |number: &usize| {
        Arc::new(Counting(Directory::new(root.path().join(number.to_string())), seen.clone()))
            as Arc<dyn Device>
    };
    let devices = Devices::new("store".into(), manifest.devices.iter().map(device).collect());
    devices.mark_all().unwrap();
    devices.probe(true);
    let mut writers = ShardWriters::create(
        &devices,
        manifest.version,
        &manifest.devices,
        manifest.devices.iter().copied().collect(),
    );
    let layout = Layout::new(manifest).unwrap();
    for segment in layout.segments() {
        let message: Vec<u8> = segment.bytes.clone().map(|offset| (offset % 251) as u8).collect();
        writers.append(&segment.code.encode(&message, manifest.symbol_size).unwrap());
    }
    writers
        .commit(&Trailer { manifest: manifest.clone(), hashes: vec![[1; 32]; layout.chunks()] }.to_bytes());
    assert!(writers.failed().is_empty());
    (root, devices, seen)
}

fn two_codewords() -> Manifest {
    let runs = vec![Run { vertices: 512, codewords: 1 }, Run { vertices: 32, codewords: 1 }];
    Manifest { size: 150_000, symbol_size: 3, runs, ..Manifest::example("m", Version(9)) }
}

#[test]
fn reported_queries_are_what_the_devices_saw() {
    let manifest = two_codewords();
    let (_root, devices, seen) = written(&manifest);
    let segment = Layout::new(&manifest).unwrap().segment(0).unwrap();
    let (mask, pattern) = Default::default();
    let faults = [(FaultKind::Silent, 1), (FaultKind::Erase, 2)].map(|(kind, seed)| Injection {
        kind,
        mask,
        pattern,
        seed,
        codeword: None,
        extent: Extent::Rate(0.03),
    });
    for decoder in [Decoder::Adaptive, Decoder::Checksum, Decoder::Paper(Depths::default()), Decoder::None] {
        for position in 0..40 {
            let mut reader = CodewordReader::new(&devices, &manifest, &segment, &faults);
            let reading =
                LocalRead::seeded(decoder, 1).run(segment.code.tanner(), &mut reader, position).unwrap();
            let seen = std::mem::take(&mut *seen.lock());
            let distinct: std::collections::HashSet<_> = seen.iter().collect();
            let Traffic { queries, requests, bytes, .. } = reader.traffic;
            assert_eq!(
                [queries, requests as usize, bytes as usize / 7, reading.positions.len(), distinct.len()],
                [seen.len(); 5]
            );
        }
    }
}

#[test]
fn a_healthy_read_fetches_no_parity() {
    let manifest = two_codewords();
    let (_root, devices, seen) = written(&manifest);
    let segment = Layout::new(&manifest).unwrap().segment(0).unwrap();
    let (buffer, within) =
        CodewordReader::new(&devices, &manifest, &segment, &[]).read_unverified(1000..100_001);
    assert!(buffer[within].iter().copied().eq((1000..100_001).map(|offset| (offset % 251) as u8)));
    let seen = seen.lock();
    assert_eq!(
        (seen.len(), seen.iter().map(|(_, range)| range.end - range.start).sum()),
        (16, 7 * (33_334 - 333))
    );
}

/// Stored data depends on these bytes. A change here needs a new format version.
#[test]
fn golden_shards() {
    let complete = Manifest {
        graph: GraphKind::Complete,
        runs: vec![Run { vertices: 255, codewords: 2 }],
        devices: (0..7).collect(),
        ..two_codewords()
    };
    let hashes = [two_codewords(), complete].map(|manifest| {
        let (root, ..) = written(&manifest);
        let shard =
            |number| std::fs::read(root.path().join(format!("{number}/{}.shard", manifest.version))).unwrap();
        blake3::hash(&manifest.devices.iter().flat_map(shard).collect::<Vec<u8>>()).to_hex()[..16].to_owned()
    });
    assert_eq!(hashes, ["df90ea0ca5fd2850", "0898ff22c5a601e5"]);
}

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::faults::{Amount, FaultKind, Injection};
use super::*;
use crate::code::decode::paper::Depths;
use crate::code::{Decoder, GraphKind, LocalRead};
use crate::device::{BlobName, Device, Devices, Directory, Fetched, ShardWriter};
use crate::host::RealHost;

/// Every range asked of any device, with the device's location.
pub(super) type Seen = Arc<Mutex<Vec<(String, Range<u64>)>>>;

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
    fn create(&self, name: BlobName) -> io::Result<Box<dyn ShardWriter>> {
        self.0.create(name)
    }
    fn read(&self, name: BlobName, ranges: &[Range<u64>]) -> Fetched {
        self.1.lock().extend(ranges.iter().map(|range| (self.location(), range.clone())));
        self.0.read(name, ranges)
    }
    fn size(&self, name: BlobName) -> io::Result<Option<u64>> {
        self.0.size(name)
    }
    fn delete(&self, name: BlobName) -> io::Result<()> {
        self.0.delete(name)
    }
    fn list(&self, prefix: &str, visit: &mut dyn FnMut(BlobName, u64)) -> io::Result<()> {
        self.0.list(prefix, visit)
    }
}

pub(super) fn counting_bytes(bytes: Range<u64>) -> Vec<u8> {
    bytes.map(|offset| (offset % 251) as u8).collect()
}

pub(super) fn key() -> Key {
    Key::new([7; 32])
}

/// Writes a blob of counting bytes, as the manifest lays it out.
pub(super) fn written(manifest: &Manifest) -> (tempfile::TempDir, Source, Seen) {
    let (root, seen) = (tempfile::tempdir().unwrap(), Seen::default());
    let device = |number: &usize| {
        let directory = Directory::new(root.path().join(number.to_string()), Arc::new(RealHost));
        Arc::new(Counting(directory, seen.clone())) as Arc<dyn Device>
    };
    let devices =
        Devices::new(manifest.devices.iter().map(device).collect(), Duration::from_secs(60), true).unwrap();
    devices.probe(true);
    devices.belong_to("store");
    devices.mark_all().unwrap();
    let blob = Arc::new(Blob::new(manifest.clone(), &Keys(vec![key()])).unwrap());
    let format = blob.format().unwrap().clone();
    let mut writers = ShardWriters::new(
        &devices,
        format.clone(),
        &manifest.devices,
        blob.shards(),
        0,
        crate::device::Purpose::Storing,
    );
    let mut hashes = Vec::new();
    for span in blob.layout.spans() {
        let codeword = span.code.encode(&counting_bytes(span.bytes.clone()), span.symbol_size).unwrap();
        let (parcels, own) = Parcels::with_hashes(&*format, &span, &codeword);
        writers.append(vec![parcels]);
        // The golden shards of the earlier formats were made with these.
        hashes.extend(own.into_iter().map(|hash| if span.is_paged { hash } else { [1; 32] }));
    }
    writers.commit(Vec::new(), format.write_trailer(&Trailer { manifest: manifest.clone(), hashes }).into());
    assert!(writers.failed().is_empty());
    (root, Source { devices, blob, format, missing: ShardSet(0), faults: None, first_codeword: 0 }, seen)
}

pub(super) fn sealed(manifest: Manifest) -> Manifest {
    Manifest { key: Some(key().id()), ..manifest }
}

pub(super) fn two_codewords() -> Manifest {
    let runs = vec![Run::new(512, 1), Run::new(32, 1)];
    Manifest { size: 150_000, symbol_size: 3, runs, ..Manifest::example("m", BlobName(9)) }
}

#[test]
fn reported_queries_are_what_the_devices_saw() {
    [two_codewords(), sealed(two_codewords())].iter().for_each(check_reported_queries);
}

fn check_reported_queries(manifest: &Manifest) {
    let (_root, mut source, seen) = written(manifest);
    let span = source.blob.layout.span(0).unwrap();
    let (mask, pattern) = Default::default();
    let faults = [(FaultKind::Silent, 1), (FaultKind::Erase, 2)].map(|(kind, seed)| Injection {
        kind,
        mask,
        pattern,
        seed,
        codeword: None,
        amount: Amount::Rate(0.03),
    });
    source.faults = Some(faults.into());
    for decoder in [Decoder::Adaptive, Decoder::Checksum, Decoder::Paper(Depths::default()), Decoder::None] {
        for position in 0..40 {
            let mut reader = CodewordReader::new(&source, &span, 0);
            let reading =
                LocalRead::seeded(decoder, 1).run(span.code.tanner(), &mut reader, position).unwrap();
            let seen = std::mem::take(&mut *seen.lock());
            let distinct: std::collections::HashSet<_> = seen.iter().collect();
            let Traffic { queries, requests, bytes, .. } = reader.traffic;
            assert_eq!(
                [
                    queries,
                    requests as usize,
                    bytes as usize / span.record_size(),
                    reading.positions.len(),
                    distinct.len()
                ],
                [seen.len(); 5]
            );
        }
    }
}

#[test]
fn a_healthy_read_fetches_no_parity() {
    let (_root, source, seen) = written(&two_codewords());
    let (span, mut bytes) = (source.blob.layout.span(0).unwrap(), vec![0; 3 * 33_334]);
    let mut reader = CodewordReader::new(&source, &span, 0);
    assert!(reader.read_run(333..33_334, false, &mut bytes[999..]).is_empty());
    assert!(bytes[999..] == counting_bytes(999..3 * 33_334));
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
        runs: vec![Run::new(255, 2)],
        devices: (0..7).collect(),
        ..two_codewords()
    };
    let array = |data, parity, devices| Manifest {
        inner: crate::code::Plane::Array(crate::code::ArrayShape::new(data, parity).unwrap()),
        runs: vec![Run::new(256, 1), Run::new(64, 1)],
        devices: (0..devices).collect(),
        ..two_codewords()
    };
    let planes = [two_codewords(), complete.clone(), sealed(two_codewords()), sealed(complete)];
    let arrays = [array(12, 4, 16), array(10, 4, 7), sealed(array(12, 4, 16))];
    let [planes, arrays] = [&planes[..], &arrays].map(|manifests| {
        manifests
            .iter()
            .map(|manifest| {
                let (root, ..) = written(manifest);
                let shard = |number| {
                    std::fs::read(root.path().join(format!("{number}/000/{}.shard", manifest.name))).unwrap()
                };
                blake3::hash(&manifest.devices.iter().flat_map(shard).collect::<Vec<u8>>()).to_hex()[..16]
                    .to_owned()
            })
            .collect::<Vec<_>>()
    });
    assert_eq!(planes[..2], ["df90ea0ca5fd2850", "0898ff22c5a601e5"]);
    assert_eq!(planes[2..], ["228fdecd9ce59e65", "da93581474c7ac32"], "format 2");
    assert_eq!(arrays, ["143ec9e9b3b0c712", "0af4eff7711d6f8e", "19deabf838dd8ea8"], "formats 3 and 4");
}

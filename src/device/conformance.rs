//! What every backend must do.

#![allow(clippy::single_range_in_vec_init, reason = "these are lists of ranges")]

use std::sync::Arc;

use super::*;
use crate::host::RealHost;

fn read(device: &dyn Device, blob: BlobName, ranges: Vec<Range<u64>>) -> Vec<Vec<u8>> {
    device.read(blob, &ranges).ranges_mut().map(|bytes| bytes.to_vec()).collect()
}

fn started(device: &dyn Device, blob: BlobName, bytes: &[u8]) -> Box<dyn ShardWriter> {
    let mut writer = device.create(blob).unwrap();
    bytes.chunks(700_001).for_each(|part| writer.write(part).unwrap());
    writer
}

fn listed(device: &dyn Device) -> Vec<(BlobName, u64)> {
    let mut shards = Vec::new();
    device.list("", &mut |blob, size| shards.push((blob, size))).unwrap();
    shards.sort();
    shards
}

pub(super) fn conforms(device: &dyn Device) {
    assert_eq!(device.read_marker().unwrap(), None);
    device.write_marker(b"first").unwrap();
    device.write_marker(b"second").unwrap();
    device.check_writable().and_then(|()| device.test_write(b"second")).unwrap();
    assert_eq!(device.read_marker().unwrap().unwrap(), b"second");

    let (small, large) = (BlobName(1), BlobName(2));
    let bytes: Vec<u8> = (0..11u32 << 20).map(|index| (index % 251) as u8).collect();
    for (blob, bytes) in [(small, &bytes[..100]), (large, &bytes)] {
        drop(started(device, blob, bytes));
        let writer = started(device, blob, bytes);
        assert_eq!(device.size(blob).unwrap(), None, "a shard is invisible until it is committed");
        assert_eq!(read(device, blob, vec![0..4]), [b""]);
        writer.commit().unwrap();
        assert_eq!(device.size(blob).unwrap(), Some(bytes.len() as u64));
        assert!(read(device, blob, vec![0..bytes.len() as u64]) == [bytes]);
    }
    assert_eq!(listed(device), [(small, 100), (large, 11 << 20)]);

    let unordered = read(device, small, vec![50..53, 0..2, 98..104, 200..204, 1..4]);
    assert_eq!(unordered, [&bytes[50..53], &bytes[..2], &bytes[98..100], &[], &bytes[1..4]]);
    let sparse = device.read(large, &[0..8, 1000..1008, 500_000..500_008]);
    assert_eq!((sparse.requests, sparse.bytes_read), (3, 24), "nothing between the ranges is fetched");

    assert!(device.read_if_cached(small, &[3..6]).is_none_or(|cached| cached.into_bytes() == [3, 4, 5]));
    assert!(device.read_if_cached(small, &[98..104]).is_none());
    assert!(
        device.read(small, &[98..104, 200..204]).failure.is_none(),
        "a short shard is no failure of the device"
    );

    let replacement = started(device, small, b"replaced");
    assert_eq!(read(device, small, vec![0..2]), [[0, 1]]);
    replacement.commit().unwrap();
    assert_eq!(read(device, small, vec![0..100]), [b"replaced"]);

    for blob in [small, large, small] {
        device.delete(blob).unwrap();
        assert_eq!(read(device, blob, vec![0..2]), [b""]);
        assert!(device.read(blob, &[0..2]).is_absent());
    }
    assert_eq!(listed(device), []);
}

fn s3(url: &str, merge_gap: u64, runtime: &tokio::runtime::Runtime) -> Arc<dyn Device> {
    let settings = S3Settings { timeout: Duration::from_secs(20), concurrency: 4, merge_gap };
    let url = url.replacen('?', &format!("/{}?", BlobName::for_new_blob()), 1);
    S3Endpoints::new(settings, runtime.handle().clone()).device(&url.parse().unwrap()).unwrap()
}

#[test]
fn a_directory_conforms_and_leaves_no_partial_file() {
    let parent = tempfile::tempdir().unwrap();
    conforms(&Directory::new(parent.path().join("a/b"), Arc::new(RealHost)));
    let entries = std::fs::read_dir(parent.path().join("a/b")).unwrap().map(|entry| entry.unwrap().path());
    assert_eq!(entries.filter(|path| std::fs::remove_dir(path).is_err()).count(), 1);
}

#[test]
fn a_directory_finds_replaces_and_deletes_shards_where_earlier_releases_put_them() {
    let root = tempfile::tempdir().unwrap();
    let device = Directory::new(root.path().into(), Arc::new(RealHost));
    let blobs = [BlobName(0xabc << 116), BlobName(0xdef << 116)];
    let earlier = |blob| root.path().join(format!("{blob}.shard"));
    blobs.iter().for_each(|&blob| std::fs::write(earlier(blob), "old").unwrap());
    assert_eq!(device.read(blobs[0], &[0..1, 1..3]).into_bytes(), b"old");

    started(&device, blobs[0], b"newer").commit().unwrap();
    assert!(root.path().join(format!("abc/{}.shard", blobs[0])).exists() && !earlier(blobs[0]).exists());
    // A power cut can bring the old file back.
    std::fs::write(earlier(blobs[0]), "old").unwrap();
    assert_eq!(listed(&device), [(blobs[0], 5), (blobs[1], 3)]);
    assert_eq!(blobs.map(|blob| device.size(blob).unwrap()), [Some(5), Some(3)]);

    device.delete_all(&blobs).unwrap();
    assert_eq!(listed(&device), []);
    std::fs::remove_dir(root.path().join("abc")).unwrap();
    started(&device, blobs[0], b"again").commit().unwrap();
    assert_eq!(listed(&device), [(blobs[0], 5)]);
}

#[test]
fn a_directory_discards_only_its_own_partial_files() {
    let root = tempfile::tempdir().unwrap();
    let device = Directory::new(root.path().into(), Arc::new(RealHost));
    std::mem::forget(started(&device, BlobName(1), b"cut off"));
    std::fs::write(root.path().join("Ab3dEf6hIj9lMn2p.partial"), b"TANNERY\0 from an earlier release")
        .unwrap();
    let mut users = [
        "notes.partial",
        "importantnotes12.partial",
        "tannery-notes.partial",
        &format!("{}.shard", "A".repeat(32)),
    ];
    users.iter().for_each(|name| std::fs::write(root.path().join(name), "mine").unwrap());
    device.discard_partial_writes(Duration::ZERO).unwrap();
    let mut left: Vec<_> =
        std::fs::read_dir(&root).unwrap().map(|entry| entry.unwrap().file_name()).collect();
    left.sort();
    users.sort();
    assert_eq!(left, users);
    assert_eq!(listed(&device), []);
}

#[test]
fn s3_conforms_and_merges_only_what_it_is_told_to() {
    let Some(url) = crate::test_service("TANNERY_TEST_S3", "the conformance suite on S3") else { return };
    let runtime = tokio::runtime::Runtime::new().unwrap();
    conforms(&*s3(&url, 0, &runtime));

    let merging = s3(&url, 10, &runtime);
    started(&*merging, BlobName(1), &[7; 100]).commit().unwrap();
    let fetched = merging.read(BlobName(1), &[12..14, 0..2, 25..27]);
    assert_eq!((fetched.requests, fetched.bytes_read, fetched.into_bytes()), (2, 16, vec![7; 6]));
    merging.delete(BlobName(1)).unwrap();
}

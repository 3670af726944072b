//! Reading ranges of a shard's file.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use rustix::io::Errno;

use crate::device::{Fetched, Pending};

/// A longer range is left to the system's read-ahead.
const MAX_ANNOUNCED_BYTES: usize = 16 << 10;

/// Reads the first range at once if it is cached. If it is not, the others will hardly be, so the
/// disk is told of them all: it can then work on many at a time, and beside the other devices.
pub fn start(file: Arc<File>, ranges: Vec<Range<u64>>) -> Pending {
    let first = ranges.first().filter(|range| length(range) <= MAX_ANNOUNCED_BYTES);
    let cached = first.and_then(|range| match if_cached(&file, range) {
        Err(Errno::AGAIN) => {
            ranges.iter().for_each(|range| announce(&file, range));
            None
        }
        result => result.ok(),
    });
    Box::new(move || finish(&file, &ranges, cached))
}

fn finish(file: &File, ranges: &[Range<u64>], first: Option<Vec<u8>>) -> Fetched {
    let bytes = vec![0; ranges.iter().map(length).sum()];
    let mut fetched = Fetched { bytes, lengths: Vec::with_capacity(ranges.len()), ..Fetched::default() };
    let mut end = 0;
    if let Some(first) = first {
        fetched.bytes[..first.len()].copy_from_slice(&first);
        fetched.lengths.push(first.len());
        (fetched.requests, end) = (1, first.len());
    }
    for range in &ranges[fetched.lengths.len()..] {
        let (buffer, mut filled) = (&mut fetched.bytes[end..][..length(range)], 0);
        while filled < buffer.len() {
            fetched.requests += 1;
            match rustix::io::pread(file, &mut buffer[filled..], range.start + filled as u64) {
                Err(Errno::INTR) => {}
                Ok(0) | Err(_) => break,
                Ok(count) => filled += count,
            }
        }
        fetched.lengths.push(filled);
        end += filled;
    }
    fetched.bytes.truncate(end);
    fetched.bytes_read = end as u64;
    fetched
}

fn length(range: &Range<u64>) -> usize {
    (range.end - range.start) as usize
}

/// Opens a file so that reads skip the upkeep of its access time, which only its owner may ask for.
#[cfg(target_os = "linux")]
pub fn open(path: &Path) -> io::Result<File> {
    use rustix::fs::{Mode, OFlags};
    match rustix::fs::open(path, OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NOATIME, Mode::empty()) {
        Err(Errno::PERM) => File::open(path),
        opened => Ok(opened?.into()),
    }
}

/// The whole range without waiting, or `AGAIN` if it is not in the page cache.
#[cfg(target_os = "linux")]
pub fn if_cached(file: &File, range: &Range<u64>) -> Result<Vec<u8>, Errno> {
    let (mut bytes, flags) = (vec![0; length(range)], rustix::io::ReadWriteFlags::NOWAIT);
    let count = rustix::io::preadv2(file, &mut [io::IoSliceMut::new(&mut bytes)], range.start, flags)?;
    if count == bytes.len() { Ok(bytes) } else { Err(Errno::AGAIN) }
}

#[cfg(target_os = "linux")]
fn announce(file: &File, range: &Range<u64>) {
    if let size @ Some(_) = std::num::NonZero::new(range.end - range.start) {
        _ = rustix::fs::fadvise(file, range.start, size, rustix::fs::Advice::WillNeed);
    }
}

#[cfg(not(target_os = "linux"))]
pub fn open(path: &Path) -> io::Result<File> {
    File::open(path)
}

#[cfg(not(target_os = "linux"))]
pub fn if_cached(_: &File, _: &Range<u64>) -> Result<Vec<u8>, Errno> {
    Err(Errno::NOTSUP)
}

#[cfg(not(target_os = "linux"))]
fn announce(_: &File, _: &Range<u64>) {}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn ranges_arrive_alike_from_the_cache_and_from_the_disk() {
        let bytes: Vec<u8> = (0..100_000u32).map(|index| (index % 251) as u8).collect();
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(&bytes).and_then(|()| file.sync_all()).unwrap();
        let file = Arc::new(file);
        for is_evicted in [false, true] {
            if is_evicted {
                rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
            }
            let fetched = start(file.clone(), vec![70_000..70_100, 4090..4100, 5..5, 20_000..20_001])();
            assert_eq!(
                (fetched.requests, fetched.bytes_read, &fetched.lengths[..]),
                (3, 111, &[100, 10, 0, 1][..])
            );
            assert_eq!(
                fetched.bytes,
                [&bytes[70_000..70_100], &bytes[4090..4100], &bytes[20_000..20_001]].concat()
            );
        }
        assert_eq!(start(file, vec![99_990..100_010, 0..1])().lengths, [10, 1]);
    }
}

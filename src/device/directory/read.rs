//! Reading ranges of a shard's file.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::Path;

use rustix::io::Errno;

use crate::device::Fetched;

/// The unit in which a disk fails to read.
pub const PAGE_BYTES: usize = 4096;

/// A longer range is left to the system's read-ahead.
const MAX_ANNOUNCED_BYTES: usize = 16 << 10;

/// If the first range is not cached the others will hardly be, so the disk is told of them all and
/// can work on many at a time.
pub fn ranges(file: &File, ranges: &[Range<u64>]) -> Fetched {
    if let [first, _, ..] = ranges
        && length(first) <= MAX_ANNOUNCED_BYTES
        && !is_cached(file, first.start)
    {
        ranges.iter().for_each(|range| announce(file, range));
    }
    fill(ranges, |buffer, offset| rustix::io::pread(file, buffer, offset))
}

/// Reads on past a page that fails, and leaves zeros in its place.
fn fill(ranges: &[Range<u64>], mut pread: impl FnMut(&mut [u8], u64) -> Result<usize, Errno>) -> Fetched {
    let bytes = vec![0; ranges.iter().map(length).sum()];
    let mut fetched = Fetched { bytes, lengths: Vec::with_capacity(ranges.len()), ..Fetched::default() };
    let mut end = 0;
    for range in ranges {
        let (buffer, mut filled) = (&mut fetched.bytes[end..][..length(range)], 0);
        let mut is_careful = false;
        while filled < buffer.len() {
            let (offset, rest) = (range.start + filled as u64, buffer.len() - filled);
            let in_page = rest.min(PAGE_BYTES - (offset % PAGE_BYTES as u64) as usize);
            let wanted = if is_careful { in_page } else { rest };
            fetched.requests += 1;
            match pread(&mut buffer[filled..][..wanted], offset) {
                Ok(0) => break,
                Ok(count) => {
                    (filled, fetched.bytes_read) = (filled + count, fetched.bytes_read + count as u64)
                }
                Err(Errno::INTR) => {}
                // Some file systems fail a whole read for one bad page, wherever it lies.
                Err(_) if wanted > in_page => is_careful = true,
                Err(error) => {
                    buffer[filled..][..in_page].fill(0);
                    (filled, fetched.failure) = (filled + in_page, Some(error.into()));
                }
            }
        }
        fetched.lengths.push(filled);
        end += filled;
    }
    fetched.bytes.truncate(end);
    fetched
}

/// All of the ranges without waiting, or nothing.
pub fn if_cached(file: &File, ranges: &[Range<u64>]) -> Option<Fetched> {
    let lengths: Vec<usize> = ranges.iter().map(length).collect();
    let mut bytes = Fetched::used_memory(lengths.iter().sum());
    let mut rest = bytes.as_mut_slice();
    for range in ranges {
        let buffer = rest.split_off_mut(..length(range))?;
        (read_without_waiting(file, buffer, range.start) == Ok(buffer.len())).then_some(())?;
    }
    Some(Fetched {
        requests: ranges.len() as u64,
        bytes_read: bytes.len() as u64,
        bytes,
        lengths,
        failure: None,
    })
}

fn is_cached(file: &File, offset: u64) -> bool {
    read_without_waiting(file, &mut [0], offset) != Err(Errno::AGAIN)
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

/// The same, if the kernel can find the file without reading a disk.
#[cfg(target_os = "linux")]
pub fn open_if_cached(path: &Path) -> Option<File> {
    use rustix::fs::{CWD, Mode, OFlags, ResolveFlags};
    let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NOATIME | OFlags::NONBLOCK;
    rustix::fs::openat2(CWD, path, flags, Mode::empty(), ResolveFlags::CACHED).ok().map(File::from)
}

#[cfg(target_os = "linux")]
fn read_without_waiting(file: &File, buffer: &mut [u8], offset: u64) -> Result<usize, Errno> {
    rustix::io::preadv2(file, &mut [io::IoSliceMut::new(buffer)], offset, rustix::io::ReadWriteFlags::NOWAIT)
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
pub fn open_if_cached(_: &Path) -> Option<File> {
    None
}

#[cfg(not(target_os = "linux"))]
fn read_without_waiting(_: &File, _: &mut [u8], _: u64) -> Result<usize, Errno> {
    Err(Errno::NOTSUP)
}

#[cfg(not(target_os = "linux"))]
fn announce(_: &File, _: &Range<u64>) {}

#[cfg(all(test, target_os = "linux"))]
#[allow(clippy::single_range_in_vec_init, reason = "these are lists of ranges")]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn ranges_arrive_alike_from_the_cache_and_from_the_disk() {
        let bytes: Vec<u8> = (0..100_000u32).map(|index| (index % 251) as u8).collect();
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(&bytes).and_then(|()| file.sync_all()).unwrap();
        for is_evicted in [false, true] {
            if is_evicted {
                rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
            }
            let fetched = ranges(&file, &[70_000..70_100, 4090..4100, 5..5, 20_000..20_001]);
            assert_eq!(
                (fetched.requests, fetched.bytes_read, &fetched.lengths[..]),
                (3, 111, &[100, 10, 0, 1][..])
            );
            assert_eq!(
                fetched.bytes,
                [&bytes[70_000..70_100], &bytes[4090..4100], &bytes[20_000..20_001]].concat()
            );
        }
        assert_eq!(ranges(&file, &[99_990..100_010, 0..1]).lengths, [10, 1]);
    }

    #[test]
    fn a_bad_page_costs_only_itself() {
        let bad = 8192..12_288;
        // A disk delivers what lies before the bad page; some network file systems deliver nothing.
        for delivers_the_start in [true, false] {
            let fetched = fill(&[100..20_000], |buffer, offset| {
                let good =
                    if offset < bad.end { bad.start.saturating_sub(offset) as usize } else { usize::MAX };
                if good == 0 || good < buffer.len() && !delivers_the_start {
                    return Err(Errno::IO);
                }
                let count = good.min(buffer.len());
                buffer[..count].fill(7);
                Ok(count)
            });
            assert!(fetched.bytes.iter().copied().eq((100..20_000).map(|at| if bad.contains(&at) {
                0
            } else {
                7
            })));
            assert_eq!((fetched.bytes_read, fetched.failure.unwrap().raw_os_error()), (15_804, Some(5)));
        }
    }
}

//! Answering one connection's calls. They name disks and blobs, never files, so nothing else can be reached.

use std::collections::HashMap;
use std::convert::Infallible;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::link::{Link, MAX_BODY_BYTES};
use super::wire::{Answer, Call, Reply, Request, Then};
use crate::device::{BlobName, Device, Directory, Fetched, MAX_MARKER_BYTES, Neighbour, ShardWriter};

const LISTED_AT_ONCE: usize = 4096;

/// A larger buffer is not kept between two shards.
const KEPT_BYTES: usize = 256 << 10;

/// By their addresses.
pub(super) type Disks = HashMap<String, Directory>;

pub(super) struct Session {
    link: Link,
    disks: Arc<Disks>,
    /// The shard that is being written, or why that has failed.
    shard: Option<io::Result<Box<dyn ShardWriter>>>,
}

impl Session {
    pub fn new(link: Link, disks: Arc<Disks>) -> Self {
        Self { link, disks, shard: None }
    }

    /// Blocks until the connection ends.
    pub fn run(mut self) -> io::Result<Infallible> {
        let (disks, mut body) = (self.disks.clone(), Vec::new());
        loop {
            let (outcome, is_answered) = match self.link.receive(&mut body)? {
                Request::Ping => (Ok((Reply::Done, Vec::new())), true),
                Request::Disk(address, call) => {
                    let is_answered = !matches!(call, Call::Write { then: Then::Nothing, .. });
                    let disk = disks.get(&address).ok_or_else(|| {
                        io::Error::new(ErrorKind::NotConnected, "its node does not list it in `devices`")
                    });
                    (disk.and_then(|disk| self.carry_out(disk, call, &body)), is_answered)
                }
            };
            match outcome {
                Ok(_) if !is_answered => {}
                Err(error) if !is_answered => self.shard = Some(Err(error)),
                Ok((reply, bytes)) => self.link.send(&Answer::Ok(reply), &[&bytes])?,
                Err(error) => self.link.send(&Answer::Err(error.into()), &[])?,
            }
            if self.shard.is_none() && body.capacity() > KEPT_BYTES {
                body = Vec::new();
            }
        }
    }

    fn carry_out(&mut self, disk: &Directory, call: Call, body: &[u8]) -> io::Result<(Reply, Vec<u8>)> {
        let done = |()| Reply::Done;
        let reply = match call {
            Call::ReadMarker => match disk.read_marker()? {
                Some(marker) => return Ok((Reply::Marker, marker)),
                None => Reply::Absent,
            },
            Call::Read(blob, ranges) => return read(disk, blob, &ranges),
            Call::WriteMarker => self.mark(disk, body).map(done)?,
            Call::Space => Reply::Space(disk.space()),
            Call::MakePrivate => disk.make_private().map(done)?,
            Call::CheckWritable => disk.check_writable().map(done)?,
            Call::TestWrite => disk.test_write(body).map(done)?,
            Call::Size(blob) => disk.size(blob)?.map_or(Reply::Absent, Reply::Size),
            Call::Delete(blobs) => disk.delete_all(&blobs).map(done)?,
            Call::List(prefix) => self.list(disk, &prefix).map(done)?,
            Call::Flush => disk.flush().map(done)?,
            Call::DiscardPartialWrites { age_seconds } => {
                disk.discard_partial_writes(Duration::from_secs(age_seconds)).map(done)?
            }
            Call::Write { blob, marker, then } => {
                let begin = || confirm(disk, &marker).and_then(|()| disk.create(blob));
                let mut shard = self.shard.take().unwrap_or_else(begin)?;
                shard.write(body)?;
                match then {
                    Then::Commit => shard.commit().and_then(|()| confirm(disk, &marker))?,
                    Then::Answer | Then::Nothing => self.shard = Some(Ok(shard)),
                }
                if then == Then::Nothing { Reply::Done } else { Reply::Space(disk.space()) }
            }
        };
        Ok((reply, Vec::new()))
    }

    /// Only this machine can tell whether a directory lacks its disk.
    fn mark(&self, disk: &Directory, marker: &[u8]) -> io::Result<()> {
        if marker.len() as u64 > MAX_MARKER_BYTES {
            return Err(ErrorKind::InvalidInput.into());
        }
        if let Some(own) = disk.footing().filter(|_| matches!(disk.read_marker(), Ok(None))) {
            let others = self.disks.values().filter(|other| other.location() != disk.location());
            let others: Vec<_> = others
                .filter_map(|other| Some((other.footing()?, other.read_marker().ok()?.is_some())))
                .collect();
            let neighbours =
                others.iter().map(|(footing, is_in_use)| Neighbour { footing, is_in_use: *is_in_use });
            own.check(&Vec::from_iter(neighbours)).map_err(io::Error::other)?;
        }
        disk.write_marker(marker)
    }

    fn list(&mut self, disk: &Directory, prefix: &str) -> io::Result<()> {
        let (mut page, mut sent) = (Vec::new(), Ok(()));
        let mut send = |page: Vec<(BlobName, u64)>| self.link.send(&Answer::Ok(Reply::Shards(page)), &[]);
        disk.list(prefix, &mut |blob, size| {
            if sent.is_ok() {
                page.push((blob, size));
                if page.len() == LISTED_AT_ONCE {
                    sent = send(std::mem::take(&mut page));
                }
            }
        })?;
        sent.and_then(|()| send(page))
    }
}

fn read(disk: &Directory, blob: BlobName, ranges: &[Range<u64>]) -> io::Result<(Reply, Vec<u8>)> {
    let add = |sum: u64, range: &Range<u64>| sum.checked_add(range.end.checked_sub(range.start)?);
    if ranges.iter().try_fold(0, add).is_none_or(|bytes| bytes > MAX_BODY_BYTES as u64) {
        return Err(ErrorKind::InvalidInput.into());
    }
    let Fetched { bytes, lengths, requests, bytes_read, failure } = disk.read(blob, ranges);
    Ok((Reply::Fetched { lengths, requests, bytes_read, failure: failure.map(Into::into) }, bytes))
}

/// A disk may have been unmounted or swapped since the caller saw its marker.
fn confirm(disk: &Directory, marker: &[u8]) -> io::Result<()> {
    match disk.read_marker() {
        Ok(Some(own)) if own == marker => Ok(()),
        _ => Err(ErrorKind::NotConnected.into()),
    }
}

//! A disk of another node as a device.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustls::ClientConfig;

use super::credentials::Credentials;
use super::link::Link;
use super::peer::Peer;
use super::wire::{Answer, Call, Reply, Request, Then};
use super::{DiskAddress, NodeAddress};
use crate::device::{BlobName, Device, Fetched, ShardWriter, Space};

/// A shard up to this size is sent with its commit, in one round trip.
const HELD_BYTES: usize = 128 << 10;

/// A writer asks how it is doing after this many bytes, and so never sends many more in vain.
const ANSWERED_BYTES: usize = 8 << 20;

/// Every answer to a write says how much room is left, so writers seldom have to ask.
const SPACE_LIFETIME: Duration = Duration::from_secs(1);

/// The other nodes. The disks of each share its connections.
pub struct Peers {
    tls: Arc<ClientConfig>,
    known: HashMap<NodeAddress, Arc<Peer>>,
}

impl Peers {
    pub fn new(secret: &str) -> io::Result<Self> {
        Ok(Self { tls: Credentials::of(secret)?.for_client(), known: HashMap::new() })
    }

    pub fn device(&mut self, address: &DiskAddress) -> io::Result<Arc<dyn Device>> {
        let peer = match self.known.get(&address.node) {
            Some(peer) => peer.clone(),
            None => Peer::watch(address.node.clone(), self.tls.clone())?,
        };
        self.known.insert(address.node.clone(), peer.clone());
        let (marker, space) = Default::default();
        Ok(Arc::new(RemoteDisk(Arc::new(Shared { address: address.to_string(), peer, marker, space }))))
    }
}

#[derive(Debug, Clone)]
struct RemoteDisk(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    address: String,
    peer: Arc<Peer>,
    /// As it was last read. The node takes a shard only while that is still the marker.
    marker: Mutex<Vec<u8>>,
    space: Mutex<Option<(Option<Space>, Instant)>>,
}

impl RemoteDisk {
    fn send(&self, link: &mut Link, call: Call, body: &[&[u8]]) -> io::Result<()> {
        link.send(&Request::Disk(self.0.address.clone(), call), body)
            .map_err(|error| self.0.peer.broken(&error))
    }

    /// The outer error is the connection's, and the inner one the disk's.
    fn receive(&self, link: &mut Link, body: &mut Vec<u8>) -> io::Result<Answer> {
        let answer = link.receive(body).map_err(|error| self.0.peer.broken(&error))?;
        if let Ok(Reply::Space(space)) = answer {
            *self.0.space.lock() = Some((self.apart(space), Instant::now()));
        }
        Ok(answer)
    }

    fn ask(&self, call: Call, body: &[u8]) -> io::Result<(Reply, Vec<u8>)> {
        let (mut link, mut bytes) = (self.0.peer.lend()?, Vec::new());
        self.send(&mut link, call, &[body])?;
        let answer = self.receive(&mut link, &mut bytes)?;
        self.0.peer.give_back(link);
        Ok((answer?, bytes))
    }

    fn order(&self, call: Call, body: &[u8]) -> io::Result<()> {
        self.ask(call, body).map(drop)
    }

    /// Two machines may give their file systems the same number.
    fn apart(&self, space: Option<Space>) -> Option<Space> {
        let machine = (Arc::as_ptr(&self.0.peer).addr() as u64).rotate_left(32);
        space.map(|space| Space { file_system: space.file_system ^ machine, ..space })
    }
}

fn beside_the_point() -> io::Error {
    io::Error::new(ErrorKind::NotConnected, "its node answered beside the point")
}

impl Device for RemoteDisk {
    fn location(&self) -> String {
        self.0.address.clone()
    }

    fn is_down(&self) -> bool {
        self.0.peer.is_down()
    }

    fn guards_its_writes(&self) -> bool {
        true
    }

    fn writer_memory(&self) -> usize {
        HELD_BYTES
    }

    fn read_marker(&self) -> io::Result<Option<Vec<u8>>> {
        match self.ask(Call::ReadMarker, &[])? {
            (Reply::Marker, marker) => {
                self.0.marker.lock().clone_from(&marker);
                Ok(Some(marker))
            }
            (Reply::Absent, _) => Ok(None),
            _ => Err(beside_the_point()),
        }
    }

    fn write_marker(&self, marker: &[u8]) -> io::Result<()> {
        self.order(Call::WriteMarker, marker)
    }

    fn create(&self, blob: BlobName) -> io::Result<Box<dyn ShardWriter>> {
        let marker = self.0.marker.lock().clone();
        Ok(Box::new(Writer { disk: self.clone(), blob, marker, held: Vec::new(), link: None, unanswered: 0 }))
    }

    fn space(&self) -> Option<Space> {
        if self.0.space.lock().is_none_or(|(_, told)| told.elapsed() > SPACE_LIFETIME) {
            self.order(Call::Space, &[]).ok()?;
        }
        self.0.space.lock().and_then(|(space, _)| space)
    }

    fn make_private(&self) -> io::Result<()> {
        self.order(Call::MakePrivate, &[])
    }

    fn check_writable(&self) -> io::Result<()> {
        self.order(Call::CheckWritable, &[])
    }

    fn test_write(&self, marker: &[u8]) -> io::Result<()> {
        self.order(Call::TestWrite, marker)
    }

    fn read(&self, blob: BlobName, ranges: &[Range<u64>]) -> Fetched {
        let fits = |lengths: &[usize], bytes: &[u8]| {
            lengths.len() == ranges.len()
                && lengths.iter().zip(ranges).all(|(&length, range)| length as u64 <= range.end - range.start)
                && lengths.iter().sum::<usize>() == bytes.len()
        };
        let failure = match self.ask(Call::Read(blob, ranges.into()), &[]) {
            Ok((Reply::Fetched { lengths, requests, bytes_read, failure }, bytes))
                if fits(&lengths, &bytes) =>
            {
                return Fetched { bytes, lengths, requests, bytes_read, failure: failure.map(Into::into) };
            }
            Ok(_) => beside_the_point(),
            Err(error) => error,
        };
        Fetched { lengths: vec![0; ranges.len()], requests: 1, failure: Some(failure), ..Fetched::default() }
    }

    fn size(&self, blob: BlobName) -> io::Result<Option<u64>> {
        match self.ask(Call::Size(blob), &[])?.0 {
            Reply::Size(size) => Ok(Some(size)),
            Reply::Absent => Ok(None),
            _ => Err(beside_the_point()),
        }
    }

    fn delete(&self, blob: BlobName) -> io::Result<()> {
        self.delete_all(&[blob])
    }

    fn delete_all(&self, blobs: &[BlobName]) -> io::Result<()> {
        self.order(Call::Delete(blobs.into()), &[])
    }

    fn list(&self, prefix: &str, visit: &mut dyn FnMut(BlobName, u64)) -> io::Result<()> {
        let mut link = self.0.peer.lend()?;
        self.send(&mut link, Call::List(prefix.into()), &[])?;
        loop {
            match self.receive(&mut link, &mut Vec::new())? {
                Ok(Reply::Shards(shards)) => shards.into_iter().for_each(|(blob, size)| visit(blob, size)),
                last => {
                    self.0.peer.give_back(link);
                    return Ok(last.map(drop)?);
                }
            }
        }
    }

    fn flush(&self) -> io::Result<()> {
        self.order(Call::Flush, &[])
    }

    fn discard_partial_writes(&self, age: Duration) -> io::Result<()> {
        self.order(Call::DiscardPartialWrites { age_seconds: age.as_secs() }, &[])
    }
}

/// Dropping it closes its connection, and the node then discards the shard.
struct Writer {
    disk: RemoteDisk,
    blob: BlobName,
    marker: Vec<u8>,
    held: Vec<u8>,
    link: Option<Link>,
    unanswered: usize,
}

impl Writer {
    fn send(&mut self, bytes: &[u8], then: Then) -> io::Result<()> {
        let Self { disk, blob, marker, held, link, .. } = self;
        let link = match link {
            Some(link) => link,
            None => link.insert(disk.0.peer.lend()?),
        };
        let call = Call::Write { blob: *blob, marker: marker.clone(), then };
        disk.send(link, call, &[&std::mem::take(held), bytes])?;
        if then != Then::Nothing {
            self.unanswered = 0;
            disk.receive(link, &mut Vec::new())??;
        }
        Ok(())
    }
}

impl ShardWriter for Writer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.unanswered += bytes.len();
        if self.link.is_none() && self.unanswered <= HELD_BYTES {
            self.held.extend_from_slice(bytes);
            return Ok(());
        }
        self.send(bytes, if self.unanswered < ANSWERED_BYTES { Then::Nothing } else { Then::Answer })
    }

    fn commit(mut self: Box<Self>) -> io::Result<()> {
        self.send(&[], Then::Commit)?;
        self.link.take().into_iter().for_each(|link| self.disk.0.peer.give_back(link));
        Ok(())
    }
}

//! What nodes say to each other. A frame is one of these as JSON, and then any bytes that go with it.

use std::io::{self, ErrorKind};
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::device::{BlobName, Space};

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Request {
    Ping,
    /// A call to the disk with this address.
    Disk(String, Call),
}

/// Unless it says otherwise, a call is that of the `Device` trait, and gets one [`Answer`].
#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Call {
    ReadMarker,
    /// With the marker.
    WriteMarker,
    Space,
    MakePrivate,
    CheckWritable,
    /// With the marker.
    TestWrite,
    Read(BlobName, Vec<Range<u64>>),
    Size(BlobName),
    Delete(Vec<BlobName>),
    /// It gets any number of [`Reply::Shards`] first.
    List(String),
    Flush,
    DiscardPartialWrites {
        age_seconds: u64,
    },
    /// With the next bytes of a shard, which it begins unless the connection has.
    Write {
        blob: BlobName,
        #[serde(with = "hex")]
        marker: Vec<u8>,
        then: Then,
    },
}

/// What follows a write.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Then {
    /// No answer. A failure is kept for the next one.
    Nothing,
    Answer,
    Commit,
}

pub(super) type Answer = Result<Reply, Fault>;

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Reply {
    Done,
    Absent,
    /// With the marker.
    Marker,
    Space(Option<Space>),
    Size(u64),
    Shards(Vec<(BlobName, u64)>),
    /// With what the ranges delivered.
    Fetched {
        lengths: Vec<usize>,
        requests: u64,
        bytes_read: u64,
        failure: Option<Fault>,
    },
}

/// An error of a disk.
#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Fault {
    System(i32),
    Other { kind: String, message: String },
}

/// The kinds that the store tells apart.
const KINDS: [ErrorKind; 10] = {
    use ErrorKind::*;
    [
        NotFound,
        NotConnected,
        TimedOut,
        ResourceBusy,
        Interrupted,
        OutOfMemory,
        StorageFull,
        QuotaExceeded,
        ReadOnlyFilesystem,
        PermissionDenied,
    ]
};

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        let other = || Self::Other { kind: format!("{:?}", error.kind()), message: error.to_string() };
        error.raw_os_error().map_or_else(other, Self::System)
    }
}

impl From<Fault> for io::Error {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::System(number) => Self::from_raw_os_error(number),
            Fault::Other { kind, message } => {
                let known = KINDS.into_iter().find(|known| format!("{known:?}") == kind);
                Self::new(known.unwrap_or(ErrorKind::Other), message)
            }
        }
    }
}

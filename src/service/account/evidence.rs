//! What the devices have of a blob, without any help from the catalog.

use std::ops::Range;

use super::Accounting;
use crate::blob::pack::{Fact, Member, parse_directory, parse_journal};
use crate::blob::{
    self, Blob, Care, Goal, Role, ShardSet, Source, Trailer, TrailerError, read_range, read_trailer,
};
use crate::catalog::{BlobEntry, Damage, NewBlob, Stray, StrayReason};
use crate::code::Codeword;
use crate::device::{Version, Work};
use crate::service::blobs::Blobs;
use crate::service::{Result, blocking};

pub(super) struct Evidence {
    /// The size of all the shards that were found, if any was.
    pub stored_bytes: Option<u64>,
    pub all_answered: bool,
    pub blob: std::result::Result<FoundBlob, TrailerError>,
}

pub(super) struct FoundBlob {
    pub blob: NewBlob,
    /// Whether enough of its shards are there to read it.
    pub is_complete: bool,
    pub contents: Contents,
}

/// What a blob holds, as far as that could be read.
pub(super) enum Contents {
    /// What its manifest says.
    Own,
    Members(Vec<Member>),
    Facts(Vec<Fact>),
}

impl Accounting {
    pub(super) async fn evidence(&self, version: Version) -> Result<Evidence> {
        let blobs = self.blobs.clone();
        blocking(move || Evidence::gather(&blobs, version, false)).await
    }

    /// Nothing heals a write that was cut off, so it must prove readable before it displaces a version.
    pub(super) async fn evidence_to_restore(&self, stray: &Stray) -> Result<Evidence> {
        let (blobs, version) = (self.blobs.clone(), stray.version);
        let may_have_rotted = stray.reason == StrayReason::Unacknowledged;
        blocking(move || Evidence::gather(&blobs, version, may_have_rotted)).await
    }

    /// Whether every codeword of a blob can be recovered from the devices that answer now.
    pub(super) async fn can_decode(&self, version: Version) -> Result<bool> {
        let blobs = self.blobs.clone();
        blocking(move || Evidence::gather(&blobs, version, true).into_complete().is_some()).await
    }
}

impl Evidence {
    pub fn into_complete(self) -> Option<NewBlob> {
        self.blob.ok().filter(|found| found.is_complete).map(|found| found.blob)
    }

    fn gather(blobs: &Blobs, version: Version, may_have_rotted: bool) -> Self {
        let Blobs { devices, keys, .. } = blobs;
        let numbers = devices.in_use();
        let sizes = devices
            .call_each(numbers.clone(), (Work::Scan, None, usize::MAX), move |device| device.size(version));
        let mut all_answered = sizes.iter().all(|size| size.is_ok());
        let shards: Vec<(usize, u64)> =
            numbers.into_iter().zip(sizes).filter_map(|(number, size)| Some((number, size.ok()??))).collect();
        let blob = read_trailer(devices, keys, version, &shards).and_then(|Trailer { manifest, hashes }| {
            let blob = Blob::new(manifest, keys).map_err(|error| TrailerError::Damaged(error.to_string()))?;
            let missing = blob.shards_on(|home| shards.iter().all(|(number, _)| *number != home));
            let (manifest, stored_bytes) = (blob.manifest.clone(), blob.stored_bytes());
            let found = NewBlob {
                entry: BlobEntry { manifest, stored_bytes, damage: Damage::missing(missing) },
                hashes,
                vertex_hashes: Default::default(),
            };
            let (size, is_sure) = (blob.manifest.size, missing.len() <= blob.tolerance);
            if !is_sure && blob.is_hopeless_without(missing) {
                return Ok(FoundBlob { blob: found, is_complete: false, contents: Contents::Own });
            }
            let listed = match blob.manifest.role {
                Some(Role::Pack { directory, .. }) => directory..size,
                Some(Role::Journal) => 0..size,
                _ => 0..0,
            };
            // The tolerance is that of the worst shards to lose, so beyond it only trying can tell.
            let is_part = matches!(blob.manifest.role, Some(Role::Part { .. }));
            let tries_all = !is_sure || may_have_rotted && !is_part;
            let (is_complete, contents) = match read(blobs, blob, &found, listed, tries_all)? {
                Ok(list) => (true, Contents::parse(&found, &list)?),
                Err(awaited) => {
                    all_answered &= awaited.is_empty();
                    (false, Contents::Own)
                }
            };
            Ok(FoundBlob { blob: found, is_complete, contents })
        });
        Self {
            stored_bytes: shards.iter().map(|(_, size)| *size).reduce(|sum, size| sum + size),
            all_answered,
            blob,
        }
    }
}

impl Contents {
    /// A list that has passed its hashes and makes no sense may be of a later release.
    fn parse(blob: &NewBlob, list: &[u8]) -> std::result::Result<Self, TrailerError> {
        let parsed = match blob.entry.manifest.role {
            Some(Role::Pack { directory, .. }) => parse_directory(list, directory).map(Self::Members),
            Some(Role::Journal) => parse_journal(list).map(Self::Facts),
            _ => Ok(Self::Own),
        };
        parsed.map_err(TrailerError::Unreadable)
    }
}

/// Reads some bytes of a blob, and with `tries_all` decodes the rest too. If that fails, it returns
/// the shards that might yet help.
fn read(
    blobs: &Blobs,
    blob: Blob,
    found: &NewBlob,
    wanted: Range<u64>,
    tries_all: bool,
) -> std::result::Result<std::result::Result<Vec<u8>, ShardSet>, TrailerError> {
    let source = Source {
        devices: blobs.devices.clone(),
        format: blob.format()?.clone(),
        blob: blob.into(),
        missing: found.entry.damage.missing,
        faults: None,
        first_codeword: 0,
    };
    let mut bytes = Vec::new();
    for span in source.blob.layout.spans().take_while(|_| tries_all || !wanted.is_empty()) {
        let damaged = |cause: String| TrailerError::Damaged(cause);
        let hashes =
            found.hashes.get(span.chunks()).ok_or_else(|| damaged("it has too few hashes".into()))?;
        let within = |byte: u64| (byte.clamp(span.bytes.start, span.bytes.end) - span.bytes.start) as usize;
        let within = within(wanted.start)..within(wanted.end);
        if !tries_all && within.is_empty() {
            continue;
        }
        if !tries_all
            && let (Some(read), _) = read_range(&source, &span, hashes, within.clone(), Care::Mending)
        {
            bytes.extend(read);
            continue;
        }
        let mut codeword = Codeword::zeroed(span.code.clone(), span.symbol_size)
            .map_err(|error| damaged(error.to_string()))?;
        let errand = blob::Errand { chunk_hashes: hashes.to_vec(), ..Default::default() };
        if let Err(loss) = blob::recover(&source, &span, &errand, Goal::Message, &mut codeword) {
            return Ok(Err(loss.awaited));
        }
        bytes.extend(&codeword.message()[within]);
    }
    Ok(Ok(bytes))
}

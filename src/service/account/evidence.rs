//! What the devices have of a blob, without any help from the catalog.

use std::ops::Range;

use super::Accounting;
use crate::blob::journal::{JournalEntry, parse_journal};
use crate::blob::pack::{Member, parse_directory};
use crate::blob::{
    self, Blob, Care, Goal, MAX_SHARDS, Role, ShardSet, Source, Trailer, TrailerError, read_range,
    read_trailer,
};
use crate::catalog::{BlobEntry, Damage, NewBlob, SegmentContents};
use crate::code::Codeword;
use crate::device::{BlobName, Work};
use crate::service::blobs::Blobs;
use crate::service::{Result, blocking, log};

pub(super) struct Evidence {
    /// The size of all the shards that were found, if any was.
    pub stored_bytes: Option<u64>,
    /// How many devices have a shard, and which did not answer.
    pub holders: usize,
    pub silent: Vec<usize>,
    /// Whether no further answer could change anything.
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
    Journal(Vec<JournalEntry>),
    Segment(SegmentContents),
}

/// How much of a blob is read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Depth {
    /// Its trailer, and the list of a pack or a journal. The rest only if many shards are missing.
    Listing,
    Everything,
}

impl Accounting {
    pub(super) async fn evidence(&self, name: BlobName, depth: Depth) -> Result<Evidence> {
        let blobs = self.blobs.clone();
        blocking(move || Evidence::gather(&blobs, name, depth)).await
    }

    /// Whether enough shards were written for its writer to have been answered, for all that can be seen.
    pub(super) fn may_be_acknowledged(&self, evidence: &Evidence) -> bool {
        let Ok(FoundBlob { blob: NewBlob { entry, .. }, .. }) = &evidence.blob else {
            return 2 * (evidence.holders + evidence.silent.len())
                >= self.blobs.devices.in_use().len().min(MAX_SHARDS);
        };
        let missing = entry.damage.missing.iter().map(|shard| entry.manifest.devices[shard]);
        let absent = missing.filter(|device| !evidence.silent.contains(device)).count();
        absent <= log::allowed_failures(&self.config, &entry.manifest)
    }
}

impl Evidence {
    pub fn into_complete(self) -> Option<FoundBlob> {
        self.blob.ok().filter(|found| found.is_complete)
    }

    /// Why it cannot be read.
    pub fn excuse(&self) -> String {
        match &self.blob {
            Ok(FoundBlob { blob: NewBlob { entry, .. }, .. }) => format!(
                "{} lacks {} of its {} shards, and the others are too few or too damaged",
                entry.manifest.owner,
                entry.damage.missing.len(),
                entry.manifest.devices.len()
            ),
            Err(error) => error.to_string(),
        }
    }

    fn gather(blobs: &Blobs, name: BlobName, depth: Depth) -> Self {
        let Blobs { devices, keys, .. } = blobs;
        let numbers = devices.in_use();
        let sizes = devices
            .call_each(numbers.clone(), (Work::Scan, None, usize::MAX), move |device| device.size(name));
        let silent = Vec::from_iter(
            numbers.iter().zip(&sizes).filter(|(_, size)| size.is_err()).map(|(number, _)| *number),
        );
        let mut all_answered = silent.is_empty();
        let shards: Vec<(usize, u64)> =
            numbers.into_iter().zip(sizes).filter_map(|(number, size)| Some((number, size.ok()??))).collect();
        let blob = read_trailer(devices, keys, name, &shards).and_then(|Trailer { manifest, hashes }| {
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
                Some(Role::Segment { .. }) if depth == Depth::Everything => 0..size,
                _ => 0..0,
            };
            // The tolerance is that of the worst shards to lose, so beyond it only trying can tell.
            let tries_all = !is_sure || depth == Depth::Everything;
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
            holders: shards.len(),
            silent,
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
            Some(Role::Journal) => parse_journal(list).map(Self::Journal),
            Some(Role::Segment { .. }) if !list.is_empty() => {
                log::parse(&blob.entry.manifest, list).map(Self::Segment)
            }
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

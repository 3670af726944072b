//! What the devices have of a blob, without any help from the catalog.

use super::Accounting;
use crate::blob::{self, Blob, Goal, ShardSet, Source, Trailer, TrailerError, read_trailer};
use crate::catalog::{BlobEntry, Damage, NewBlob};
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
}

impl Accounting {
    pub(super) async fn evidence(&self, version: Version) -> Result<Evidence> {
        let blobs = self.blobs.clone();
        blocking(move || Evidence::gather(&blobs, version)).await
    }
}

impl Evidence {
    pub fn into_complete(self) -> Option<NewBlob> {
        self.blob.ok().filter(|found| found.is_complete).map(|found| found.blob)
    }

    fn gather(blobs: &Blobs, version: Version) -> Self {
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
            };
            let is_complete = if missing.len() <= blob.tolerance {
                true
            } else if blob.is_hopeless_without(missing) {
                false
            } else {
                // The tolerance is that of the worst shards to lose, so only trying can tell.
                let awaited = decode(blobs, blob, &found)?;
                all_answered &= awaited.is_none_or(ShardSet::is_empty);
                awaited.is_none()
            };
            Ok(FoundBlob { blob: found, is_complete })
        });
        Self {
            stored_bytes: shards.iter().map(|(_, size)| *size).reduce(|sum, size| sum + size),
            all_answered,
            blob,
        }
    }
}

/// Decodes all of a blob. If that fails, it returns the shards that might yet help.
fn decode(blobs: &Blobs, blob: Blob, found: &NewBlob) -> std::result::Result<Option<ShardSet>, TrailerError> {
    let source = Source {
        devices: blobs.devices.clone(),
        format: blob.format()?.clone(),
        blob: blob.into(),
        missing: found.entry.damage.missing,
        faults: None,
        first_codeword: 0,
    };
    for span in source.blob.layout.spans() {
        let damaged = |cause: String| TrailerError::Damaged(cause);
        let hashes =
            found.hashes.get(span.chunks()).ok_or_else(|| damaged("it has too few hashes".into()))?;
        let mut codeword = Codeword::zeroed(span.code.clone(), span.symbol_size)
            .map_err(|error| damaged(error.to_string()))?;
        if let Err(loss) = blob::recover(&source, &span, hashes, Goal::Message, &mut codeword) {
            return Ok(Some(loss.awaited));
        }
    }
    Ok(None)
}

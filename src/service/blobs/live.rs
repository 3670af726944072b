//! A blob that something refers to, from its row to being ready for reads.

use std::ops::Deref;
use std::sync::Arc;

use parking_lot::Mutex;

use super::holds::Hold;
use crate::blob::faults::Injection;
use crate::blob::{Blob, Keys, Source};
use crate::catalog::{BlobEntry, BlobProfile, CatalogError, Damage};
use crate::device::{BlobName, Devices};
use crate::service::Result;

/// A blob's row, with its code built and its key looked up.
#[derive(Debug)]
pub(in crate::service) struct LiveBlob {
    pub blob: Arc<Blob>,
    pub stored_bytes: u64,
    /// As it was on record when the row was read.
    pub damage: Damage,
    /// What its readers have put on record since, so that they do so once.
    pub(super) reported: Mutex<Damage>,
}

/// A live blob on its devices. Whoever has it must see to it that the blob is held.
#[derive(Debug, Clone)]
pub(in crate::service) struct OpenBlob {
    pub live: Arc<LiveBlob>,
    source: Source,
}

/// An open blob whose shards stay in place while this exists.
#[derive(Debug)]
pub(in crate::service) struct HeldBlob {
    blob: OpenBlob,
    _hold: Hold,
}

impl LiveBlob {
    /// Blocks, since a code may have to be built.
    pub fn new(entry: BlobEntry, keys: &Keys) -> Result<Arc<Self>> {
        let BlobEntry { manifest, stored_bytes, damage } = entry;
        let blob = Blob::new(manifest, keys).map_err(|error| CatalogError::Damaged(error.to_string()))?;
        Ok(Arc::new(Self { blob: Arc::new(blob), stored_bytes, damage, reported: Mutex::new(damage) }))
    }

    pub fn name(&self) -> BlobName {
        self.blob.manifest.name
    }

    pub fn entry(&self) -> BlobEntry {
        BlobEntry {
            manifest: self.blob.manifest.clone(),
            stored_bytes: self.stored_bytes,
            damage: self.damage,
        }
    }

    pub fn profile(&self) -> BlobProfile {
        BlobProfile::new(&self.blob.manifest, self.damage)
    }

    /// Fails if its key is missing.
    pub fn open(self: &Arc<Self>, devices: &Devices) -> Result<OpenBlob> {
        let source = Source {
            devices: devices.clone(),
            format: self.blob.format()?.clone(),
            blob: self.blob.clone(),
            missing: self.damage.missing,
            faults: None,
            first_codeword: 0,
        };
        Ok(OpenBlob { live: self.clone(), source })
    }
}

impl OpenBlob {
    /// The same through the fault simulator, whose faults count codewords from the start of a message.
    pub fn with_faults(mut self, faults: Arc<[Injection]>, first_codeword: usize) -> Self {
        self.source.faults = Some(faults);
        self.source.first_codeword = first_codeword;
        self
    }

    pub fn has_injected_faults(&self) -> bool {
        self.faults.as_ref().is_some_and(|faults| !faults.is_empty())
    }

    pub fn name(&self) -> BlobName {
        self.live.name()
    }
}

impl HeldBlob {
    pub(super) fn new(blob: OpenBlob, hold: Hold) -> Self {
        Self { blob, _hold: hold }
    }
}

impl Deref for OpenBlob {
    type Target = Source;

    fn deref(&self) -> &Source {
        &self.source
    }
}

impl Deref for HeldBlob {
    type Target = OpenBlob;

    fn deref(&self) -> &OpenBlob {
        &self.blob
    }
}

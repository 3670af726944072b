//! The sub-folders among which a directory's shards are divided, so that none grows huge.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hashlink::LruCache;
use parking_lot::Mutex;

use super::sync::SharedSync;
use crate::host::Host;
use crate::name::{BlobName, FOLDER_DIGITS};

/// New blobs come in runs that share a folder, so few folders are in use at a time.
const REMEMBERED_FOLDERS: usize = 16;

#[derive(Debug)]
pub struct Folders {
    root: PathBuf,
    host: Arc<dyn Host>,
    /// Folders that are known to survive a power cut.
    durable: Mutex<LruCache<PathBuf, Arc<SharedSync>>>,
}

impl Folders {
    pub fn new(root: PathBuf, host: Arc<dyn Host>) -> Self {
        Self { root, host, durable: Mutex::new(LruCache::new(REMEMBERED_FOLDERS)) }
    }

    pub fn path_of(&self, blob: BlobName) -> PathBuf {
        self.root.join(blob.folder())
    }

    /// Runs `place`, which puts a file in the folder of `blob`, and makes the file's name durable.
    pub fn put_in(&self, blob: BlobName, mut place: impl FnMut() -> io::Result<()>) -> io::Result<()> {
        let folder = self.path_of(blob);
        let remembered = self.durable.lock().get(&folder).cloned();
        let sync = match remembered.map(|sync| place().map(|()| sync)) {
            Some(Ok(sync)) => sync,
            Some(Err(error)) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            // The folder is new, or went with a disk that has been replaced.
            _ => {
                let sync = self.create(&folder)?;
                place()?;
                sync
            }
        };
        sync.run(|| self.host.sync_directory(&folder))
    }

    fn create(&self, folder: &Path) -> io::Result<Arc<SharedSync>> {
        self.durable.lock().remove(folder);
        match self.host.create_directory(folder) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
            // Whoever made it may not have lived to sync.
            _ => self.host.sync_directory(&self.root)?,
        }
        let sync = Arc::<SharedSync>::default();
        self.durable.lock().insert(folder.into(), sync.clone());
        Ok(sync)
    }
}

pub fn is_folder_name(name: &str) -> bool {
    name.len() == FOLDER_DIGITS && name.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

//! A directory as a device.
//!
//! Shards lie in sub-folders. Earlier releases put them in the directory itself, where they are still found.

mod folders;
mod marker;
mod partial;
mod read;
mod sync;

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use folders::{Folders, is_folder_name};
use hashlink::LruCache;
use marker::MarkerFile;
use parking_lot::Mutex;
use partial::PartialFile;
use rustix::fs::{Access, StatVfsMountFlags};

use super::{
    BlobName, Device, Fetched, MARKER_NAME, ShardWriter, parse_shard_name, shard_name, unless_missing,
};
use super::{Footing, Space};
use crate::host::{Host, make_private};

const MAX_OPEN_FILES: usize = 32;

/// An open file would outlive its deletion or replacement by others, so it is soon opened anew.
const OPEN_FILE_LIFETIME: Duration = Duration::from_millis(100);

#[derive(Debug, Clone)]
pub struct Directory(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    path: PathBuf,
    host: Arc<dyn Host>,
    folders: Folders,
    marker: MarkerFile,
    open_files: Mutex<LruCache<BlobName, (Arc<File>, Instant)>>,
}

impl Directory {
    pub fn new(path: PathBuf, host: Arc<dyn Host>) -> Self {
        let open_files = Mutex::new(LruCache::new(MAX_OPEN_FILES));
        let folders = Folders::new(path.clone(), host.clone());
        let marker = MarkerFile::new(path.join(MARKER_NAME));
        Self(Arc::new(Shared { path, host, folders, marker, open_files }))
    }

    fn shard_path(&self, blob: BlobName) -> PathBuf {
        self.0.folders.path_of(blob).join(shard_name(blob))
    }

    fn earlier_shard_path(&self, blob: BlobName) -> PathBuf {
        self.0.path.join(shard_name(blob))
    }

    /// Looks in the folder a second time, since a repair may just have moved the shard there.
    fn find<T>(&self, blob: BlobName, look: impl Fn(&Path) -> io::Result<T>) -> io::Result<T> {
        let path = self.shard_path(blob);
        if let Some(found) = unless_missing(look(&path))? {
            return Ok(found);
        }
        unless_missing(look(&self.earlier_shard_path(blob)))?.map_or_else(|| look(&path), Ok)
    }

    /// Removes a shard from where an earlier release put it, if it is there.
    fn remove_earlier(&self, blob: BlobName) -> io::Result<()> {
        let path = self.earlier_shard_path(blob);
        if path.try_exists()? {
            unless_missing(self.0.host.remove(&path))?;
        }
        Ok(())
    }

    fn already_open(&self, blob: BlobName) -> Option<Arc<File>> {
        let mut files = self.0.open_files.lock();
        files
            .get(&blob)
            .filter(|(_, opened)| opened.elapsed() < OPEN_FILE_LIFETIME)
            .map(|(file, _)| file.clone())
    }

    fn open(&self, blob: BlobName) -> io::Result<Arc<File>> {
        if let Some(file) = self.already_open(blob) {
            return Ok(file);
        }
        Ok(self.keep_open(blob, self.find(blob, read::open)?))
    }

    fn keep_open(&self, blob: BlobName, file: File) -> Arc<File> {
        let file = Arc::new(file);
        let displaced = self.0.open_files.lock().insert(blob, (file.clone(), Instant::now()));
        drop(displaced);
        file
    }

    fn close(&self, blob: BlobName) {
        // Closing a deleted file frees its blocks, which is too slow to do under the lock.
        let file = self.0.open_files.lock().remove(&blob);
        drop(file);
    }

    fn partial_file(&self) -> io::Result<PartialFile> {
        PartialFile::create(&self.0.path, self.0.host.clone())
    }
}

impl Device for Directory {
    fn location(&self) -> String {
        self.0.path.display().to_string()
    }

    fn read_marker(&self) -> io::Result<Option<Vec<u8>>> {
        self.0.marker.read()
    }

    fn write_marker(&self, marker: &[u8]) -> io::Result<()> {
        create_directory(&self.0.path)?;
        let mut file = self.partial_file()?;
        file.append(marker)?;
        file.sync()?;
        file.rename(&self.0.path.join(MARKER_NAME))?;
        self.0.host.sync_directory(&self.0.path)
    }

    fn create(&self, blob: BlobName) -> io::Result<Box<dyn ShardWriter>> {
        Ok(Box::new(FileWriter { directory: self.clone(), blob, file: self.partial_file()? }))
    }

    fn space(&self) -> Option<Space> {
        let system = rustix::fs::statvfs(&self.0.path).ok().filter(|system| system.f_blocks > 0)?;
        Some(Space {
            total: system.f_blocks * system.f_frsize,
            free: system.f_bavail * system.f_frsize,
            file_system: fs::metadata(&self.0.path).ok()?.dev(),
        })
    }

    fn footing(&self) -> Option<Footing> {
        Some(Footing::of(&self.0.path))
    }

    fn make_private(&self) -> io::Result<()> {
        if fs::metadata(&self.0.path)?.mode() & 0o077 == 0 {
            return Ok(());
        }
        let is_ours =
            |name: &str| name == MARKER_NAME || is_folder_name(name) || parse_shard_name(name).is_some();
        let names =
            || Ok::<_, io::Error>(fs::read_dir(&self.0.path)?.flatten().map(|entry| entry.file_name()));
        if names()?.all(|name| name == "lost+found" || name.to_str().is_some_and(is_ours)) {
            make_private(&self.0.path);
        } else {
            // The directory is also the user's.
            names()?
                .filter(|name| name.to_str().is_some_and(is_ours))
                .for_each(|name| make_private(&self.0.path.join(name)));
        }
        Ok(())
    }

    fn check_writable(&self) -> io::Result<()> {
        let system = rustix::fs::statvfs(&self.0.path)?;
        if system.f_flag.contains(StatVfsMountFlags::RDONLY) {
            return Err(io::ErrorKind::ReadOnlyFilesystem.into());
        }
        // Some file systems count neither blocks nor files, and give zero for all of them.
        if system.f_blocks > 0 && system.f_bfree == 0 || system.f_files > 0 && system.f_ffree == 0 {
            return Err(io::ErrorKind::StorageFull.into());
        }
        Ok(rustix::fs::access(&self.0.path, Access::WRITE_OK)?)
    }

    fn test_write(&self, _marker: &[u8]) -> io::Result<()> {
        let mut file = self.partial_file()?;
        file.append(&[1; read::PAGE_BYTES])?;
        file.sync()
    }

    fn read(&self, blob: BlobName, ranges: &[Range<u64>]) -> Fetched {
        match self.open(blob) {
            Ok(file) => read::ranges(&file, ranges),
            Err(error) => Fetched {
                lengths: vec![0; ranges.len()],
                requests: 1,
                failure: Some(error),
                ..Fetched::default()
            },
        }
    }

    fn read_if_cached(&self, blob: BlobName, ranges: &[Range<u64>]) -> Option<Fetched> {
        let open = || {
            let file = self.0.marker.is_local().then(|| read::open_if_cached(&self.shard_path(blob)))?;
            file.map(|file| self.keep_open(blob, file))
        };
        read::if_cached(&*self.already_open(blob).or_else(open)?, ranges)
    }

    fn size(&self, blob: BlobName) -> io::Result<Option<u64>> {
        self.close(blob);
        Ok(unless_missing(self.find(blob, |path| fs::metadata(path)))?.map(|metadata| metadata.len()))
    }

    fn delete(&self, blob: BlobName) -> io::Result<()> {
        self.delete_all(&[blob])
    }

    fn delete_all(&self, blobs: &[BlobName]) -> io::Result<()> {
        for &blob in blobs {
            let removed = self
                .remove_earlier(blob)
                .and_then(|()| unless_missing(self.0.host.remove(&self.shard_path(blob))));
            self.close(blob);
            removed?;
        }
        // Also where there was no file: an earlier attempt may have removed it, and not lived to sync.
        let folders: BTreeSet<_> = blobs.iter().map(|&blob| self.0.folders.path_of(blob)).collect();
        for folder in folders {
            unless_missing(self.0.host.sync_directory(&folder))?;
        }
        self.0.host.sync_directory(&self.0.path)
    }

    fn list(&self, prefix: &str, visit: &mut dyn FnMut(BlobName, u64)) -> io::Result<()> {
        // A folder's name may be shorter than the prefix.
        let may_match = |entry: &fs::DirEntry| {
            entry
                .file_name()
                .as_encoded_bytes()
                .iter()
                .zip(prefix.as_bytes())
                .all(|(digit, wanted)| digit == wanted)
        };
        let mut folders = Vec::new();
        for entry in fs::read_dir(&self.0.path)? {
            let entry = entry?;
            if !may_match(&entry) {
                continue;
            }
            if entry.file_name().to_str().is_some_and(is_folder_name) && entry.file_type()?.is_dir() {
                folders.push(entry.path());
            } else if let Some((blob, size)) = shard_at(&entry)?
                && !self.shard_path(blob).try_exists()?
            {
                visit(blob, size);
            }
        }
        for folder in folders {
            for entry in fs::read_dir(&folder)? {
                let is_in_place = |&(blob, _): &(BlobName, u64)| folder.ends_with(blob.folder());
                let entry = entry?;
                if may_match(&entry)
                    && let Some((blob, size)) = shard_at(&entry)?.filter(is_in_place)
                {
                    visit(blob, size);
                }
            }
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        self.0.host.sync_tree(&self.0.path)
    }

    fn discard_partial_writes(&self, age: Duration) -> io::Result<()> {
        for entry in fs::read_dir(&self.0.path)? {
            let entry = entry?;
            if partial::is_ours(&entry)? && entry.metadata()?.modified()?.elapsed().unwrap_or_default() >= age
            {
                self.0.host.remove(&entry.path())?;
            }
        }
        Ok(())
    }

    fn tidy(&self) {
        let files = std::mem::replace(&mut *self.0.open_files.lock(), LruCache::new(MAX_OPEN_FILES));
        drop(files);
    }
}

/// The name and size of the shard that an entry is, if it is one.
fn shard_at(entry: &fs::DirEntry) -> io::Result<Option<(BlobName, u64)>> {
    let Some(blob) = entry.file_name().to_str().and_then(parse_shard_name) else { return Ok(None) };
    Ok(unless_missing(entry.metadata())?.map(|metadata| (blob, metadata.len())))
}

struct FileWriter {
    directory: Directory,
    blob: BlobName,
    file: PartialFile,
}

impl ShardWriter for FileWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.append(bytes)
    }

    fn commit(self: Box<Self>) -> io::Result<()> {
        let Self { directory, blob, mut file } = *self;
        file.sync()?;
        directory.0.folders.put_in(blob, || file.rename(&directory.shard_path(blob)))?;
        directory.close(blob);
        directory.remove_earlier(blob)
    }
}

/// Creates a directory and its parents so that they survive a power cut.
pub fn create_directory(path: &Path) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let missing = path.ancestors().take_while(|ancestor| !ancestor.exists()).count();
    fs::create_dir_all(&path)?;
    path.ancestors().skip(1).take(missing).try_for_each(|parent| File::open(parent)?.sync_all())
}

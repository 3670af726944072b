//! A directory as a device.

mod read;

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashlink::LruCache;
use parking_lot::Mutex;
use tempfile::NamedTempFile;

use super::{
    Device, Fetched, MARKER_NAME, MAX_MARKER_BYTES, Pending, ShardWriter, parse_shard_name, shard_name,
    unless_missing,
};
use crate::device::Version;

const PARTIAL_SUFFIX: &str = ".partial";

const MAX_OPEN_FILES: usize = 32;

/// An open file would outlive its deletion or replacement by others, so it is soon opened anew.
const OPEN_FILE_LIFETIME: Duration = Duration::from_millis(100);

/// The disk is set to work after this many bytes, so that the final sync has little left to do.
const WRITE_BACK_BYTES: u64 = 2 << 20;

#[derive(Debug, Clone)]
pub struct Directory(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    path: PathBuf,
    open_files: Mutex<LruCache<Version, (Arc<File>, Instant)>>,
}

impl Directory {
    pub fn new(path: PathBuf) -> Self {
        Self(Arc::new(Shared { path, open_files: Mutex::new(LruCache::new(MAX_OPEN_FILES)) }))
    }

    fn shard_path(&self, version: Version) -> PathBuf {
        self.0.path.join(shard_name(version))
    }

    fn already_open(&self, version: Version) -> Option<Arc<File>> {
        let mut files = self.0.open_files.lock();
        files
            .get(&version)
            .filter(|(_, opened)| opened.elapsed() < OPEN_FILE_LIFETIME)
            .map(|(file, _)| file.clone())
    }

    fn open(&self, version: Version) -> io::Result<Arc<File>> {
        if let Some(file) = self.already_open(version) {
            return Ok(file);
        }
        let file = Arc::new(read::open(&self.shard_path(version))?);
        let displaced = self.0.open_files.lock().insert(version, (file.clone(), Instant::now()));
        drop(displaced);
        Ok(file)
    }

    fn close(&self, version: Version) {
        // Closing a deleted file frees its blocks, which is too slow to do under the lock.
        let file = self.0.open_files.lock().remove(&version);
        drop(file);
    }

    fn partial_file(&self) -> io::Result<NamedTempFile> {
        tempfile::Builder::new().prefix("").rand_bytes(16).suffix(PARTIAL_SUFFIX).tempfile_in(&self.0.path)
    }

    /// Syncs a file, gives it its name, and syncs that.
    fn publish(&self, file: NamedTempFile, path: &Path) -> io::Result<()> {
        file.as_file().sync_all()?;
        file.persist(path)?;
        self.sync()
    }

    fn sync(&self) -> io::Result<()> {
        File::open(&self.0.path)?.sync_all()
    }
}

impl Device for Directory {
    fn location(&self) -> String {
        self.0.path.display().to_string()
    }

    fn read_marker(&self) -> io::Result<Option<Vec<u8>>> {
        let Some(file) = unless_missing(File::open(self.0.path.join(MARKER_NAME)))? else {
            return Ok(None);
        };
        let mut marker = Vec::new();
        file.take(MAX_MARKER_BYTES).read_to_end(&mut marker)?;
        Ok(Some(marker))
    }

    fn write_marker(&self, marker: &[u8]) -> io::Result<()> {
        create_directory(&self.0.path)?;
        let mut file = self.partial_file()?;
        file.write_all(marker)?;
        self.publish(file, &self.0.path.join(MARKER_NAME))
    }

    fn create(&self, version: Version) -> io::Result<Box<dyn ShardWriter>> {
        Ok(Box::new(FileWriter {
            directory: self.clone(),
            version,
            file: self.partial_file()?,
            written: 0,
            handed_to_disk: 0,
        }))
    }

    fn read(&self, version: Version, ranges: Vec<Range<u64>>) -> Pending {
        match self.open(version) {
            Ok(file) => read::start(file, ranges),
            Err(_) => Box::new(move || Fetched {
                lengths: vec![0; ranges.len()],
                requests: 1,
                ..Fetched::default()
            }),
        }
    }

    fn read_if_cached(&self, version: Version, range: Range<u64>) -> Option<Vec<u8>> {
        read::if_cached(&*self.already_open(version)?, &range).ok()
    }

    fn size(&self, version: Version) -> io::Result<Option<u64>> {
        self.close(version);
        Ok(unless_missing(fs::metadata(self.shard_path(version)))?.map(|metadata| metadata.len()))
    }

    fn delete(&self, version: Version) -> io::Result<()> {
        let removed = unless_missing(fs::remove_file(self.shard_path(version)));
        self.close(version);
        removed?.map_or(Ok(()), |()| self.sync())
    }

    fn list(&self, visit: &mut dyn FnMut(Version, u64)) -> io::Result<()> {
        for entry in fs::read_dir(&self.0.path)? {
            let entry = entry?;
            if let Some(version) = entry.file_name().to_str().and_then(parse_shard_name)
                && let Some(metadata) = unless_missing(entry.metadata())?
            {
                visit(version, metadata.len());
            }
        }
        Ok(())
    }

    fn discard_partial_writes(&self, age: Duration) -> io::Result<()> {
        for entry in fs::read_dir(&self.0.path)? {
            let entry = entry?;
            if entry.file_name().to_string_lossy().ends_with(PARTIAL_SUFFIX)
                && entry.metadata()?.modified()?.elapsed().unwrap_or_default() >= age
            {
                fs::remove_file(entry.path())?;
            }
        }
        Ok(())
    }

    fn tidy(&self) {
        let files = std::mem::replace(&mut *self.0.open_files.lock(), LruCache::new(MAX_OPEN_FILES));
        drop(files);
    }
}

struct FileWriter {
    directory: Directory,
    version: Version,
    file: NamedTempFile,
    written: u64,
    handed_to_disk: u64,
}

impl ShardWriter for FileWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.as_file().write_all(bytes)?;
        self.written += bytes.len() as u64;
        if self.written - self.handed_to_disk >= WRITE_BACK_BYTES {
            start_write_back(self.file.as_file(), self.handed_to_disk);
            self.handed_to_disk = self.written;
        }
        Ok(())
    }

    fn commit(self: Box<Self>) -> io::Result<()> {
        self.directory.publish(self.file, &self.directory.shard_path(self.version))?;
        self.directory.close(self.version);
        Ok(())
    }
}

/// Linux answers this advice by starting to write the dirty pages, without waiting for them.
#[cfg(target_os = "linux")]
fn start_write_back(file: &File, from: u64) {
    _ = rustix::fs::fadvise(file, from, None, rustix::fs::Advice::DontNeed);
}

#[cfg(not(target_os = "linux"))]
fn start_write_back(_: &File, _: u64) {}

/// Creates a directory and its parents so that they survive a power cut.
pub fn create_directory(path: &Path) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let missing = path.ancestors().take_while(|ancestor| !ancestor.exists()).count();
    fs::create_dir_all(&path)?;
    path.ancestors().skip(1).take(missing).try_for_each(|parent| File::open(parent)?.sync_all())
}

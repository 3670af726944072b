//! A directory's marker, which is looked at around every write. It is read again only when its file has changed.

use std::fs::{self, File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use parking_lot::Mutex;

use crate::device::{MAX_MARKER_BYTES, unless_missing};

/// A file that changed less than this long ago could change again without its times showing it.
const SETTLED_SECONDS: i64 = 3;

/// ext4, XFS, Btrfs, F2FS and tmpfs. They keep what they know of a file in this machine's memory alone.
const LOCAL_FILE_SYSTEMS: [u32; 5] = [0xef53, 0x5846_5342, 0x9123_683e, 0xf2f5_2010, 0x0102_1994];

#[derive(Debug)]
pub struct MarkerFile {
    path: PathBuf,
    last: Mutex<Option<(Identity, Vec<u8>)>>,
    is_local: AtomicBool,
}

#[derive(Debug, PartialEq, Eq)]
struct Identity {
    file_system: u64,
    inode: u64,
    changed: (i64, i64),
}

impl Identity {
    fn of(file: &Metadata) -> Self {
        Self { file_system: file.dev(), inode: file.ino(), changed: (file.ctime(), file.ctime_nsec()) }
    }
}

impl MarkerFile {
    pub fn new(path: PathBuf) -> Self {
        Self { path, last: Mutex::default(), is_local: AtomicBool::new(false) }
    }

    /// Whether it was last found on a file system that opens a cached file without asking anybody.
    pub fn is_local(&self) -> bool {
        self.is_local.load(Ordering::Relaxed)
    }

    pub fn read(&self) -> io::Result<Option<Vec<u8>>> {
        if self.is_local()
            && let Ok(file) = fs::metadata(&self.path)
            && let Some((identity, marker)) = &*self.last.lock()
            && *identity == Identity::of(&file)
        {
            return Ok(Some(marker.clone()));
        }
        let Some(file) = unless_missing(File::open(&self.path))? else { return Ok(None) };
        let (identity, mut marker) = (Identity::of(&file.metadata()?), Vec::new());
        let is_local = LOCAL_FILE_SYSTEMS.contains(&(rustix::fs::fstatfs(&file)?.f_type as u32));
        self.is_local.store(is_local, Ordering::Relaxed);
        file.take(MAX_MARKER_BYTES).read_to_end(&mut marker)?;
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as i64;
        *self.last.lock() = (identity.changed.0 + SETTLED_SECONDS <= now).then(|| (identity, marker.clone()));
        Ok(Some(marker))
    }
}

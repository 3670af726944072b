//! A file that is being written, and has no name of its own yet.

use std::fs::{DirEntry, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::device::BlobName;
use crate::host::Host;
use crate::name::random_bits;

const PREFIX: &str = "tannery-";
const SUFFIX: &str = ".partial";

/// The disk is set to work after this many bytes, so that the final sync has little left to do.
const WRITE_BACK_BYTES: u64 = 2 << 20;

/// Dropping it removes the file, unless it was renamed.
pub struct PartialFile {
    host: Arc<dyn Host>,
    path: PathBuf,
    file: File,
    is_renamed: bool,
    written: u64,
    handed_to_disk: u64,
}

impl PartialFile {
    pub fn create(directory: &Path, host: Arc<dyn Host>) -> io::Result<Self> {
        let path = directory.join(format!("{PREFIX}{:032x}{SUFFIX}", random_bits()));
        Ok(Self { file: host.create(&path)?, host, path, is_renamed: false, written: 0, handed_to_disk: 0 })
    }

    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.host.append(&self.path, &self.file, bytes)?;
        self.written += bytes.len() as u64;
        if self.written - self.handed_to_disk >= WRITE_BACK_BYTES {
            start_write_back(&self.file, self.handed_to_disk);
            self.handed_to_disk = self.written;
        }
        Ok(())
    }

    pub fn sync(&self) -> io::Result<()> {
        self.host.sync_file(&self.path, &self.file)
    }

    pub fn rename(&mut self, path: &Path) -> io::Result<()> {
        self.host.rename(&self.path, path)?;
        self.is_renamed = true;
        Ok(())
    }
}

impl Drop for PartialFile {
    fn drop(&mut self) {
        if !self.is_renamed {
            _ = self.host.remove(&self.path);
        }
    }
}

/// Whether Tannery made this as a partial file. Anything else in the directory is the user's.
pub fn is_ours(entry: &DirEntry) -> io::Result<bool> {
    let name = entry.file_name();
    let Some(stem) = name.to_str().and_then(|name| name.strip_suffix(SUFFIX)) else { return Ok(false) };
    if !entry.file_type()?.is_file() {
        return Ok(false);
    }
    if let Some(random) = stem.strip_prefix(PREFIX) {
        return Ok(random.parse::<BlobName>().is_ok());
    }
    // Release 0.1 used 16 letters and digits, as a user might, so the contents must show it too.
    let mut start = Vec::new();
    if stem.len() == 16 && stem.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
        File::open(entry.path())?.take(8).read_to_end(&mut start)?;
    }
    Ok(start == b"TANNERY\0")
}

/// Linux answers this advice by starting to write the dirty pages, without waiting for them.
#[cfg(target_os = "linux")]
fn start_write_back(file: &File, from: u64) {
    _ = rustix::fs::fadvise(file, from, None, rustix::fs::Advice::DontNeed);
}

#[cfg(not(target_os = "linux"))]
fn start_write_back(_: &File, _: u64) {}

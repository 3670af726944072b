//! Appending whole lines to the audit log's file, durably.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use crate::host::make_private;

/// Of the lines that could not be written, this much is kept for the next attempt.
const MAX_BACKLOG_BYTES: usize = 16 << 20;

pub struct AuditFile {
    path: PathBuf,
    /// Whole lines that are not in the file yet.
    backlog: String,
}

impl AuditFile {
    pub fn open(path: PathBuf) -> io::Result<Self> {
        let mut file = Self { path: std::path::absolute(path)?, backlog: String::new() };
        file.append("")?;
        if file.path.is_file() {
            make_private(&file.path);
        }
        Ok(file)
    }

    pub fn append(&mut self, lines: &str) -> io::Result<()> {
        self.backlog += lines;
        let outcome = self.write_backlog();
        if self.backlog.len() > MAX_BACKLOG_BYTES {
            self.backlog.truncate(whole_lines(&self.backlog.as_bytes()[..MAX_BACKLOG_BYTES]));
        }
        self.backlog.shrink_to_fit();
        outcome
    }

    /// The file is opened each time, so that it can be rotated without a signal.
    fn write_backlog(&mut self) -> io::Result<()> {
        let mut file = File::options().append(true).create(true).mode(0o600).open(&self.path)?;
        let before = file.metadata()?;
        if before.is_file() && ends_within_a_line(&self.path, before.len()) {
            file.write_all(b"\n")?;
        }
        let (written, outcome) = write_some(&mut file, self.backlog.as_bytes());
        self.backlog.drain(..whole_lines(&self.backlog.as_bytes()[..written]));
        outcome?;
        // A pipe or a terminal cannot be synced.
        if before.is_file() {
            file.sync_data()?;
            if before.len() == 0 {
                File::open(self.path.parent().unwrap_or(&self.path))?.sync_all()?;
            }
        }
        Ok(())
    }
}

/// As after a crash or a full disk. The next line must not be lost by joining that one.
fn ends_within_a_line(path: &Path, length: u64) -> bool {
    let mut last = [b'\n'];
    length > 0
        && File::open(path).and_then(|file| file.read_at(&mut last, length - 1)).is_ok()
        && last != *b"\n"
}

/// Like `write_all`, but it also says how far it got.
fn write_some(file: &mut File, bytes: &[u8]) -> (usize, io::Result<()>) {
    let mut written = 0;
    while written < bytes.len() {
        match file.write(&bytes[written..]) {
            Ok(0) => return (written, Err(io::ErrorKind::WriteZero.into())),
            Ok(count) => written += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return (written, Err(error)),
        }
    }
    (written, Ok(()))
}

/// The length of the lines that end within these bytes.
fn whole_lines(bytes: &[u8]) -> usize {
    bytes.iter().rposition(|&byte| byte == b'\n').map_or(0, |last| last + 1)
}

//! Checking that disks can take a new store.

use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::paths::spelt_out;
use super::refusal;
use crate::blob::MAX_SHARDS;
use crate::device::{CONSENT_NAME, Device, Directory, Footing, MAX_DEVICES, Neighbour, Space};
use crate::host::RealHost;

pub const DEVICE_DIRECTORY: &str = "tannery";

pub struct Disk {
    /// As the user wrote it.
    name: String,
    /// The directory that the store takes on it.
    pub device: String,
    pub space: Option<Space>,
    file_system: u64,
    inode: u64,
}

/// It names every disk that will not do, so that one attempt finds them all.
pub fn examine(paths: &[PathBuf]) -> anyhow::Result<Vec<Disk>> {
    if paths.len() > MAX_DEVICES {
        return Err(refusal(format!("a store has at most {MAX_DEVICES} disks, not {}", paths.len())));
    }
    let (mut disks, mut faults) = (Vec::<Disk>::new(), Vec::new());
    for path in paths {
        let twin_of = |disk: &Disk| {
            disks.iter().find(|other| (other.file_system, other.inode) == (disk.file_system, disk.inode))
        };
        match Disk::at(path) {
            Ok(disk) => match twin_of(&disk) {
                Some(twin) => faults.push(format!("{} and {} are the same place", twin.name, disk.name)),
                None => disks.push(disk),
            },
            Err(fault) => faults.push(format!("{}: {fault}", path.display())),
        }
    }
    if faults.is_empty() {
        faults = missing_mounts(&disks);
    }
    if faults.is_empty() { Ok(disks) } else { Err(refusal(faults.join("\n       "))) }
}

fn missing_mounts(disks: &[Disk]) -> Vec<String> {
    let footings = Vec::from_iter(disks.iter().map(|disk| Footing::of(Path::new(&disk.device))));
    let fault = |(number, own): (usize, &Footing)| {
        let others = footings.iter().enumerate().filter(|&(other, _)| other != number);
        own.check(&Vec::from_iter(others.map(|(_, footing)| Neighbour { footing, is_in_use: false }))).err()
    };
    footings.iter().enumerate().filter_map(fault).collect()
}

impl Disk {
    fn at(path: &Path) -> Result<Self, String> {
        if path.to_string_lossy().contains("://") {
            return Err(
                "this takes directories, as PATH or HOST:/PATH; list buckets under `devices` in the settings"
                    .into(),
            );
        }
        let metadata = fs::metadata(path).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => "there is no such directory; mount the disk first".into(),
            _ => error.to_string(),
        })?;
        if !metadata.is_dir() {
            return Err("this is not a directory; give the place where the disk is mounted".into());
        }
        let device = spelt_out(&path.join(DEVICE_DIRECTORY))?;
        let is_consent = |entry: &io::Result<fs::DirEntry>| {
            entry.as_ref().is_ok_and(|entry| entry.file_name() == CONSENT_NAME)
        };
        match fs::read_dir(&device).map(|mut entries| entries.find(|entry| !is_consent(entry))) {
            Ok(Some(_)) => return Err(format!("{device} is not empty, and may belong to a store")),
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                return Err(format!("cannot use {device}: {error}"));
            }
            _ => {}
        }
        let writable = if Path::new(&device).exists() { Path::new(&device) } else { path };
        test_write(writable).map_err(|error| format!("cannot write there: {error}"))?;
        Ok(Self {
            name: path.display().to_string(),
            space: Directory::new(writable.into(), Arc::new(RealHost)).space(),
            device,
            file_system: metadata.dev(),
            inode: metadata.ino(),
        })
    }
}

fn test_write(directory: &Path) -> io::Result<()> {
    let mut file = tempfile::tempfile_in(directory)?;
    file.write_all(&[1; 4096])?;
    file.sync_all()
}

/// What makes the store worse than its parity suggests.
pub fn doubts(disks: &[Disk]) -> Vec<String> {
    let mut doubts = Vec::new();
    if disks.len() == 1 {
        doubts.push("a store on one disk survives bad sectors, but not the loss of that disk".into());
    }
    let root = fs::metadata("/").ok().map(|root| root.dev());
    for disk in disks {
        let sharers = disks.iter().filter(|other| other.file_system == disk.file_system);
        let names: Vec<&str> = sharers.map(|other| other.name.as_str()).collect();
        if names.len() > 1 && names[0] == disk.name {
            doubts.push(format!("{} are on one file system, and would fail together", names.join(", ")));
        } else if names.len() == 1 && root == Some(disk.file_system) {
            doubts.push(format!("{} is on the system's own disk; is its disk mounted?", disk.name));
        }
    }
    let free = || disks.iter().filter_map(|disk| Some((disk.space?.free, &disk.name)));
    if let (Some((least, smallest)), Some((most, _))) = (free().min(), free().max())
        && disks.len() <= MAX_SHARDS
        && least < most / 2
    {
        doubts.push(format!("every disk takes an equal share, so the store is full when {smallest} is"));
    }
    doubts
}

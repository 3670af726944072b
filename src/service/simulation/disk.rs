//! What the devices' directories would hold after a power cut.
//!
//! The real files are the page cache. Beside them this keeps what was synced: a file's bytes by a
//! sync of the file, and its name by a sync of the directory. Neither implies the other.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use rand::RngExt;

use super::Random;
use crate::device::BlobName;

/// Each name's place in [`Disk::files`].
type Names = BTreeMap<PathBuf, usize>;

#[derive(Debug, Default)]
pub struct Disk {
    files: Vec<Contents>,
    visible: Names,
    durable: Names,
    /// What makes the visible names of the durable ones, in the order in which it happened.
    unsynced: Vec<Renaming>,
    /// Folders that a power cut may take, with all that is in them.
    unsynced_folders: BTreeSet<PathBuf>,
    /// Every shard that was ever put in place.
    pub past_shards: Vec<PastShard>,
}

/// A shard as it once was.
#[derive(Debug, Clone)]
pub struct PastShard {
    pub path: PathBuf,
    file: usize,
}

#[derive(Debug, Default)]
struct Contents {
    bytes: Vec<u8>,
    synced: usize,
    is_damaged: bool,
}

/// A change to a directory, which is atomic. A creation has no `from`, and a removal no `to`.
#[derive(Debug)]
struct Renaming {
    file: usize,
    from: Option<PathBuf>,
    to: Option<PathBuf>,
}

impl Renaming {
    fn apply(&self, names: &mut Names) {
        self.from.iter().for_each(|from| _ = names.remove(from));
        names.extend(self.to.clone().map(|to| (to, self.file)));
    }

    /// The directory whose sync makes it durable.
    fn directory(&self) -> Option<&Path> {
        self.to.as_ref().or(self.from.as_ref())?.parent()
    }

    fn is_in(&self, directory: &Path) -> bool {
        self.from.iter().chain(&self.to).any(|path| path.starts_with(directory))
    }
}

impl Disk {
    pub fn create(&mut self, path: &Path) {
        self.files.push(Contents::default());
        self.change(Renaming { file: self.files.len() - 1, from: None, to: Some(path.into()) });
    }

    pub fn append(&mut self, path: &Path, bytes: &[u8]) {
        self.files[self.visible[path]].bytes.extend(bytes);
    }

    pub fn sync_file(&mut self, path: &Path) {
        let file = &mut self.files[self.visible[path]];
        file.synced = file.bytes.len();
    }

    /// Without `to`, it is a removal.
    pub fn rename(&mut self, from: &Path, to: Option<&Path>) {
        let shard =
            to.filter(|to| is_shard(to)).map(|to| PastShard { path: to.into(), file: self.visible[from] });
        self.past_shards.extend(shard);
        self.change(Renaming { file: self.visible[from], from: Some(from.into()), to: to.map(Into::into) });
    }

    fn change(&mut self, renaming: Renaming) {
        renaming.apply(&mut self.visible);
        self.unsynced.push(renaming);
    }

    pub fn create_directory(&mut self, path: &Path) {
        self.unsynced_folders.insert(path.into());
    }

    /// A file's earlier names go with the one that is synced, wherever they were.
    pub fn sync_directory(&mut self, directory: &Path) {
        let here =
            self.unsynced.iter().enumerate().filter(|(_, renaming)| renaming.directory() == Some(directory));
        let last: BTreeMap<usize, usize> = here.map(|(index, renaming)| (renaming.file, index)).collect();
        for (index, renaming) in std::mem::take(&mut self.unsynced).into_iter().enumerate() {
            match last.get(&renaming.file) {
                Some(&last) if index <= last => renaming.apply(&mut self.durable),
                _ => self.unsynced.push(renaming),
            }
        }
        self.unsynced_folders.retain(|folder| folder.parent() != Some(directory));
    }

    pub fn sync_tree(&mut self, directory: &Path) {
        for renaming in self.unsynced.extract_if(.., |renaming| renaming.is_in(directory)) {
            renaming.apply(&mut self.durable);
        }
        self.unsynced_folders.retain(|folder| !folder.starts_with(directory));
    }

    /// Syncs all that is in a directory, as unmounting does.
    pub fn flush(&mut self, directory: &Path) {
        self.sync_tree(directory);
        for (_, &file) in self.visible.iter().filter(|(path, _)| path.starts_with(directory)) {
            self.files[file].synced = self.files[file].bytes.len();
        }
    }

    /// Destroys a file, or all files in a directory.
    pub fn destroy(&mut self, target: &Path) {
        for (path, _) in self.visible.extract_if(.., |path, _| path.starts_with(target)) {
            fs::remove_file(path).unwrap();
        }
        self.durable.retain(|path, _| !path.starts_with(target));
        self.unsynced.retain(|renaming| !renaming.is_in(target));
    }

    /// The shards that are in a directory now.
    pub fn snapshot(&self, directory: &Path) -> Vec<PastShard> {
        let shards = self.visible.iter().filter(|(path, _)| path.starts_with(directory) && is_shard(path));
        shards.map(|(path, &file)| PastShard { path: path.clone(), file }).collect()
    }

    /// Stores a shard again, durably and behind the service's back.
    pub fn put_back(&mut self, PastShard { path, file }: &PastShard) {
        let folder = path.parent().expect("a shard is in a folder");
        fs::create_dir_all(folder).and_then(|()| fs::write(path, &self.files[*file].bytes)).unwrap();
        self.change(Renaming { file: *file, from: None, to: Some(path.clone()) });
        self.flush(folder.parent().expect("a folder is on a device"));
    }

    /// Has the partial files look as if they were written at that time.
    pub fn date_partial_files(&self, time: SystemTime) {
        let partial = self.visible.keys().filter(|path| path.extension() == Some("partial".as_ref()));
        partial.for_each(|path| _ = fs::File::open(path).and_then(|file| file.set_modified(time)));
    }

    /// Damages a file for good.
    pub fn rot(&mut self, path: &Path, random: &mut Random) {
        let file = &mut self.files[self.visible[path]];
        file.synced = 0;
        file.tear(random);
        fs::write(path, &file.bytes).unwrap();
    }

    /// Keeps none, some or all of the unsynced names, tears the unsynced bytes, and makes the real files so.
    pub fn cut_power(&mut self, random: &mut Random) {
        let survival = [0.0, 0.0, 0.5, 1.0][random.random_range(0..4)];
        for renaming in self.unsynced.drain(..).filter(|_| random.random_bool(survival)) {
            renaming.apply(&mut self.durable);
        }
        let mut lost = std::mem::take(&mut self.unsynced_folders);
        lost.retain(|_| !random.random_bool(survival));
        self.durable.retain(|path, _| path.parent().is_none_or(|folder| !lost.contains(folder)));
        let torn: BTreeSet<_> = (0..self.files.len()).filter(|&file| self.files[file].tear(random)).collect();
        let differs = |other: &Names, path: &Path, file| torn.contains(file) || other.get(path) != Some(file);
        for (path, _) in self.visible.iter().filter(|(path, file)| differs(&self.durable, path, file)) {
            fs::remove_file(path).unwrap();
        }
        // Partial files have random names, which must not decide the order in which they are listed.
        let mut back: Vec<_> =
            self.durable.iter().filter(|(path, file)| differs(&self.visible, path, file)).collect();
        back.sort_by_key(|(_, file)| **file);
        back.into_iter().for_each(|(path, &file)| fs::write(path, &self.files[file].bytes).unwrap());
        lost.iter().for_each(|folder| _ = fs::remove_dir(folder));
        self.visible = self.durable.clone();
    }

    /// Whether a shard of this version exists, or could after a power cut.
    pub fn has_trace_of(&self, name: BlobName) -> bool {
        let (name, passing) = (shard_name(name), self.unsynced.iter().flat_map(|renaming| &renaming.to));
        self.durable.keys().chain(passing).any(|path| path.ends_with(&name))
    }

    /// The shards that exist now, each with whether it is as it was written.
    pub fn shards(&self) -> Vec<(PathBuf, bool)> {
        let shards = self.visible.iter().filter(|(path, _)| is_shard(path));
        shards.map(|(path, &file)| (path.clone(), !self.files[file].is_damaged)).collect()
    }
}

impl Contents {
    /// Cuts the unsynced bytes short, or leaves a hole in them. Says whether there were any.
    fn tear(&mut self, random: &mut Random) -> bool {
        let (synced, length) = (self.synced, self.bytes.len());
        if synced < length {
            let (cut, before) = (random.random_range(synced..length), self.bytes.clone());
            match random.random_range(0..3) {
                0 => self.bytes.truncate(synced),
                1 => self.bytes.truncate(cut),
                _ => self.bytes[cut..random.random_range(cut..=length)].fill(0),
            }
            self.is_damaged |= self.bytes != before;
        }
        self.synced = self.bytes.len();
        synced < length
    }
}

fn is_shard(path: &Path) -> bool {
    path.extension() == Some("shard".as_ref())
}

pub fn shard_name(name: BlobName) -> String {
    format!("{name}.shard")
}

/// The names of the real files in a directory and its folders.
pub fn file_names(directory: &Path) -> Vec<String> {
    let names = |entry: fs::DirEntry| match entry.path().is_dir() {
        true => file_names(&entry.path()),
        false => vec![entry.file_name().into_string().unwrap()],
    };
    fs::read_dir(directory).unwrap().flat_map(|entry| names(entry.unwrap())).collect()
}

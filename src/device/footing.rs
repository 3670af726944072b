//! Telling an empty disk from the empty place where a disk should be mounted.
//!
//! Neither has a marker, and a store may well be plain directories on one disk. So a directory is refused only on
//! evidence: `/etc/fstab` has a mount for it that is missing, or its neighbours in the store are mounted and it is not.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// An operator's word that a directory, and all below it, is meant to be on the disk that it is on.
pub const CONSENT_NAME: &str = ".tannery-here";

/// What a directory stands on. It need not exist yet.
#[derive(Debug, Clone)]
pub struct Footing {
    path: PathBuf,
    /// That of each directory from the root down to it.
    file_systems: Vec<u64>,
    has_consent: bool,
    missing_mount: Option<PathBuf>,
}

/// Another directory of the store.
pub struct Neighbour<'a> {
    pub footing: &'a Footing,
    /// Whether it has a marker, which shows that it is where it belongs.
    pub is_in_use: bool,
}

impl Footing {
    /// Blocks, for as long as the directory's own file system does.
    pub fn of(path: &Path) -> Self {
        let path = std::path::absolute(path).unwrap_or_else(|_| path.into());
        let mut file_systems: Vec<u64> = Vec::new();
        for directory in Vec::from_iter(path.ancestors()).into_iter().rev() {
            let above = file_systems.last().copied().unwrap_or_default();
            file_systems.push(fs::metadata(directory).map_or(above, |metadata| metadata.dev()));
        }
        let [planned, mounted] = ["/etc/fstab", "/proc/self/mounts"].map(fs::read_to_string);
        let missing_mount = planned
            .ok()
            .zip(mounted.ok())
            .and_then(|(planned, mounted)| missing_mount(&path, &planned, &mounted));
        let has_consent = path.ancestors().any(|directory| directory.join(CONSENT_NAME).exists());
        Self { path, file_systems, has_consent, missing_mount }
    }

    /// Fails with the reason if it seems to lack its disk.
    pub fn check(&self, neighbours: &[Neighbour]) -> Result<(), String> {
        let evidence = match &self.missing_mount {
            _ if self.has_consent => return Ok(()),
            Some(mount) => format!("/etc/fstab has a disk at {}, which is not mounted", mount.display()),
            None => match self.mounted_neighbour(neighbours) {
                Some(other) => format!("no disk is mounted for it, as one is for {}", other.path.display()),
                None => return Ok(()),
            },
        };
        Err(format!(
            "{} would store on the disk underneath: {evidence}; mount its disk, or if it is meant to be there, make an empty file {CONSENT_NAME} in it",
            self.path.display()
        ))
    }

    /// Goes up to the first directory below which others show how the store is laid out.
    fn mounted_neighbour<'a>(&self, neighbours: &[Neighbour<'a>]) -> Option<&'a Self> {
        let is_store_new = !neighbours.iter().any(|other| other.is_in_use);
        for depth in (1..self.file_systems.len()).rev().take_while(|&depth| !self.is_mounted_below(depth)) {
            let below = neighbours.iter().filter(|other| self.shared_depth(other.footing) >= depth);
            let (mounted, mut plain): (Vec<_>, Vec<_>) =
                below.partition(|other| other.footing.is_mounted_below(depth));
            plain.retain(|other| other.is_in_use || is_store_new);
            // The many directories that a store is leaving for real disks must not outvote those.
            let branches =
                BTreeSet::from_iter(plain.iter().map(|other| other.footing.path.components().nth(depth)));
            if let Some(example) = mounted.first() {
                let against = if is_store_new { plain.len() } else { branches.len() };
                return (mounted.len() >= against).then_some(example.footing);
            }
            if plain.iter().any(|other| other.is_in_use) {
                return None;
            }
        }
        None
    }

    /// Whether it is on another file system than the root is, and than the first `depth` parts of its path are.
    fn is_mounted_below(&self, depth: usize) -> bool {
        let own = self.file_systems.last();
        own != self.file_systems.first() && own != self.file_systems.get(depth - 1)
    }

    fn shared_depth(&self, other: &Self) -> usize {
        self.path.components().zip(other.path.components()).take_while(|(own, other)| own == other).count()
    }
}

/// The deepest of the mount points above `path`, if it is only planned. Both tables have the form of `fstab`.
fn missing_mount(path: &Path, planned: &str, mounted: &str) -> Option<PathBuf> {
    let resolve = |path: &Path| {
        let existing = path
            .ancestors()
            .find_map(|above| Some((above.canonicalize().ok()?, path.strip_prefix(above).ok()?)));
        existing.map_or(path.into(), |(above, rest)| above.join(rest))
    };
    let real = resolve(path);
    let deepest = |table: &str| {
        let lines = table.lines().filter(|line| !line.trim_start().starts_with('#'));
        let points = lines
            .filter_map(|line| Some(PathBuf::from(line.split_whitespace().nth(1)?.replace(r"\040", " "))));
        // Only those on the way are looked at, since any other may hang.
        let on_the_way = points.filter(|point| path.starts_with(point) || real.starts_with(point));
        let above = on_the_way.map(|point| resolve(&point)).filter(|point| real.starts_with(point));
        above.max_by_key(|point| point.components().count())
    };
    // Inside a chroot, not even the root is listed as mounted.
    let present = deepest(mounted).unwrap_or("/".into());
    deepest(planned).filter(|planned| !present.starts_with(planned))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A `*` ends the name of a mounted disk, and a `!` the path of a directory that is in use.
    fn is_refused(own: &str, others: &str) -> bool {
        let footing = |text: &str| {
            let disk = |above: &Path| {
                above
                    .to_str()
                    .unwrap()
                    .rsplit_once('*')
                    .map_or(0, |(name, _)| name.bytes().map(u64::from).sum())
            };
            let mut file_systems = Vec::from_iter(Path::new(text).ancestors().map(disk));
            file_systems.reverse();
            Footing {
                path: text.replace(['*', '!'], "").into(),
                file_systems,
                has_consent: false,
                missing_mount: None,
            }
        };
        let others =
            Vec::from_iter(others.split_whitespace().map(|text| (footing(text), text.ends_with('!'))));
        let neighbours =
            others.iter().map(|(footing, is_in_use)| Neighbour { footing, is_in_use: *is_in_use });
        footing(own).check(&Vec::from_iter(neighbours)).is_err()
    }

    #[test]
    fn a_directory_is_refused_if_its_neighbours_have_disks_and_it_has_none() {
        for (own, others, expected) in [
            ("/mnt/a/t", "/mnt/b*/t! /mnt/c*/t!", true),
            ("/mnt/a*/t", "/mnt/b*/t! /mnt/c*/t!", false),
            ("/mnt/a/t", "/mnt/b/t /mnt/c/t /mnt/d/t /mnt/e*/t!", true),
            ("/mnt/a/t", "/mnt/b/t /mnt/c*/t /mnt/d*/t", true),
            ("/mnt/a/0", "/mnt/a/1 /mnt/b*/0! /mnt/b*/1!", true),
            ("/srv*/a", "/srv*/b*! /srv*/c*!", true),
            ("/s/a", "/s/b* /s/data/0! /s/data/1! /s/data/2!", true),
            ("/s/data/0", "/s/b*! /s/c*! /s/data/1!", false),
            ("/s/a/t", "/s/b/t! /s/c/t!", false),
            ("/s/a", "/s/b /s/c /s/d*", false),
            ("/s/a", "/s/b /s/c /mnt/d*", false),
            ("/mnt/a", "/data*/0! /data*/1!", true),
            ("/s/a", "", false),
        ] {
            assert_eq!(is_refused(own, others), expected, "{own} beside {others}");
        }
    }

    #[test]
    fn a_mount_that_is_only_planned_is_missed() {
        let planned = "UUID=1 / ext4\n#x /absent/c ext4\nUUID=2 /absent/a\\040b/ xfs nofail\nUUID=3 /absent/d xfs\nx none swap";
        let missing = |path: &str| {
            missing_mount(Path::new(path), planned, "x / ext4\ny /absent/d xfs\nz /absent/a\\040b/z xfs")
        };
        assert_eq!(missing("/absent/a b/t"), Some("/absent/a b".into()));
        assert_eq!(
            ["/absent/a bc", "/absent/c/t", "/absent/d/t", "/absent/a b/z/t"].map(missing),
            [const { None }; 4]
        );
    }
}

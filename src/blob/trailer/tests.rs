use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::read_trailer;
use crate::blob::tests::{key, sealed, two_codewords, written};
use crate::blob::{Format, Keys, Manifest, MissingKey, Source, Trailer, TrailerError};
use crate::device::Version;

struct Shards {
    _root: tempfile::TempDir,
    source: Source,
}

impl Shards {
    fn of(manifest: &Manifest) -> Self {
        let (_root, source, _) = written(manifest);
        Self { _root, source }
    }

    /// Changes the trailers of some shards.
    fn alter(&self, shards: impl IntoIterator<Item = usize>, mut change: impl FnMut(&mut Vec<u8>)) {
        let version = self.source.blob.manifest.version;
        for shard in shards {
            let device = self.source.devices.get(shard).unwrap();
            let whole = 0..device.size(version).unwrap().unwrap();
            let mut bytes = device.read(version, &[whole]).into_bytes();
            let mut trailer = bytes.split_off(self.source.blob.layout.trailer_offset(shard) as usize);
            change(&mut trailer);
            bytes.extend(trailer);
            device.create(version).unwrap().write(&bytes).unwrap().commit().unwrap();
        }
    }

    /// Gives some shards an unsealed trailer with another name, under a valid checksum.
    fn forge(&self, shards: impl IntoIterator<Item = usize>) {
        let honest = &self.source.blob;
        let manifest = Manifest { id: "x".parse().unwrap(), key: None, ..honest.manifest.clone() };
        let forged = Trailer { manifest, hashes: vec![[1; 32]; honest.layout.chunks()] };
        let bytes =
            <dyn Format>::new(honest.manifest.version, None, honest.manifest.inner).write_trailer(&forged);
        self.alter(shards, |trailer| trailer.clone_from(&bytes));
    }

    fn manifest(&self, keys: &Keys) -> Result<Manifest, TrailerError> {
        let manifest = &self.source.blob.manifest;
        let size = |device| self.source.devices.get(device).unwrap().size(manifest.version).unwrap().unwrap();
        let shards: Vec<_> = manifest.devices.iter().map(|&device| (device, size(device))).collect();
        read_trailer(&self.source.devices, keys, manifest.version, &shards).map(|trailer| trailer.manifest)
    }
}

fn keys() -> Keys {
    Keys(vec![key()])
}

#[test]
fn a_trailer_is_put_together_when_no_copy_is_whole() {
    let mut random = StdRng::seed_from_u64(1);
    for (devices, flips) in [(16, 20), (4, 3), (3, 3)] {
        let plain = Manifest {
            version: Version(100 + devices as u128),
            devices: (0..devices).collect(),
            ..two_codewords()
        };
        for manifest in [sealed(plain.clone()), plain] {
            let shards = Shards::of(&manifest);
            shards.alter(0..devices, |trailer| {
                for _ in 0..flips {
                    let place = random.random_range(0..trailer.len());
                    trailer[place] ^= 1 << random.random_range(0..8);
                }
            });
            assert_eq!(shards.manifest(&keys()), Ok(manifest), "on {devices} devices");
        }
    }
}

#[test]
fn one_whole_copy_serves_when_the_others_are_cut_off_or_damaged_alike() {
    let shards = Shards::of(&two_codewords());
    shards.alter(0..9, |trailer| trailer[..100].fill(0));
    shards.alter(9..15, Vec::clear);
    assert_eq!(shards.manifest(&keys()), Ok(two_codewords()));
}

#[test]
fn a_forged_trailer_is_outvoted_and_a_tie_decides_nothing() {
    let shards = Shards::of(&two_codewords());
    shards.forge(0..7);
    assert_eq!(shards.manifest(&Keys::default()), Ok(two_codewords()));
    shards.forge([7]);
    assert_eq!(shards.manifest(&Keys::default()), Err(TrailerError::Undecided));
}

#[test]
fn a_forged_trailer_is_not_believed_in_place_of_one_that_cannot_be_had() {
    let shards = Shards::of(&two_codewords());
    shards.alter(1..16, |trailer| trailer[..100].fill(0));
    shards.forge([0]);
    assert_eq!(shards.manifest(&keys()), Err(TrailerError::Undecided));

    let shards = Shards::of(&sealed(two_codewords()));
    shards.forge([0]);
    assert_eq!(shards.manifest(&Keys::default()), Err(MissingKey(key().id()).into()));
}

#[test]
fn one_sealed_trailer_beats_any_number_of_others() {
    let shards = Shards::of(&sealed(two_codewords()));
    shards.forge(0..15);
    assert_eq!(shards.manifest(&keys()), Ok(sealed(two_codewords())));
}

#[test]
fn shards_without_trailers_are_not_taken_for_rubbish() {
    let shards = Shards::of(&two_codewords());
    shards.alter(0..16, Vec::clear);
    assert!(shards.manifest(&keys()).is_err_and(|error| error.is_inconclusive()));

    for device in 0..16 {
        let shard = shards.source.devices.get(device).unwrap().create(two_codewords().version).unwrap();
        shard.write(&[7; 200]).unwrap().commit().unwrap();
    }
    assert_eq!(shards.manifest(&keys()), Err(TrailerError::Absent));
}

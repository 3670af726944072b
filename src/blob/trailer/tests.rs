use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::read_trailer;
use crate::blob::tests::{key, sealed, two_codewords, written};
use crate::blob::{Format, Keys, Layout, Manifest, MissingKey, Role, Source, Trailer, TrailerError};
use crate::device::{BlobName, Purpose};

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
        let name = self.source.blob.manifest.name;
        for shard in shards {
            let device = self.source.devices.get(shard).unwrap();
            let whole = 0..device.size(name).unwrap().unwrap();
            let mut bytes = device.read(name, &[whole]).into_bytes();
            let mut trailer = bytes.split_off(self.source.blob.layout.trailer_offset(shard) as usize);
            change(&mut trailer);
            bytes.extend(trailer);
            device.create(name, Purpose::Storing).unwrap().write(&bytes).unwrap().commit().unwrap();
        }
    }

    /// Gives some shards an unsealed trailer with another name, under a valid checksum.
    fn forge(&self, shards: impl IntoIterator<Item = usize>) {
        let honest = &self.source.blob;
        let manifest = Manifest {
            owner: crate::blob::Owner::Message("x".parse().unwrap()),
            key: None,
            ..honest.manifest.clone()
        };
        let forged = Trailer { manifest, hashes: vec![[1; 32]; honest.layout.chunks()] };
        let bytes =
            <dyn Format>::new(honest.manifest.name, None, honest.manifest.inner).write_trailer(&forged);
        self.alter(shards, |trailer| trailer.clone_from(&bytes));
    }

    fn manifest(&self, keys: &Keys) -> Result<Manifest, TrailerError> {
        let manifest = &self.source.blob.manifest;
        let size = |device| self.source.devices.get(device).unwrap().size(manifest.name).unwrap().unwrap();
        let shards: Vec<_> = manifest.devices.iter().map(|&device| (device, size(device))).collect();
        read_trailer(&self.source.devices, keys, manifest.name, &shards).map(|trailer| trailer.manifest)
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
            name: BlobName(100 + devices as u128),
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
        let shard = shards
            .source
            .devices
            .get(device)
            .unwrap()
            .create(two_codewords().name, Purpose::Storing)
            .unwrap();
        shard.write(&[7; 200]).unwrap().commit().unwrap();
    }
    assert_eq!(shards.manifest(&keys()), Err(TrailerError::Absent));
}

const WORDS: [&str; 9] = [
    r#""role":"journal","#,
    r#""role":{"pack":{"directory":1,"members":1}},"#,
    r#""lineage":{"origin":"00000000000000000000000000000001","generation":1},"#,
    r#""sequence":5,"#,
    r#""symbol_size":1,"#,
    r#""attributes":{"kept":true,"retention":{"mode":"compliance","until":1,"lapse":1}},"#,
    r#"{"vertices":32,"codewords":1},"#,
    "3,",
    "[",
];

/// Whoever can write to a device can give any trailer a valid checksum.
#[test]
fn fuzz_a_trailer_is_refused_or_describes_its_bytes() {
    let pack = Manifest {
        owner: crate::blob::Owner::Members,
        role: Some(Role::Pack { directory: 3, members: 1 }),
        ..two_codewords()
    };
    let samples = [two_codewords(), sealed(two_codewords()), pack].map(|manifest| manifest.to_json());
    let (name, keys) = (two_codewords().name, Keys(vec![key()]));
    crate::fuzz::run("trailers", &samples.each_ref().map(|json| json.as_bytes()), &WORDS, |input, random| {
        let Ok(manifest) = serde_json::from_slice::<Manifest>(input) else { return false };
        let hashes = vec![[7; 32]; Layout::new(&manifest).map_or(1, |layout| layout.chunks().min(1000))];
        let format =
            <dyn Format>::new(name, keys.newest().filter(|_| manifest.key.is_some()), manifest.inner);
        let mut bytes = format.write_trailer(&Trailer { manifest, hashes });
        let parsed = Trailer::parse(&bytes, name, &keys);
        if let Ok(Trailer { manifest, .. }) = &parsed {
            let layout = Layout::new(manifest).unwrap();
            assert_eq!(layout.spans().map(|span| span.size() as u64).sum::<u64>(), manifest.size);
            (0..manifest.devices.len()).for_each(|shard| _ = layout.trailer_offset(shard));
        }
        // The footer, with the lengths, is read before anything can be checked.
        let place = bytes.len() - random.random_range(1..=80);
        bytes[place] ^= random.random_range(1..=u8::MAX);
        assert!(Trailer::parse(&bytes, name, &keys).is_err());
        parsed.is_ok()
    });
}

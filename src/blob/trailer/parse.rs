//! Opening one trailer, and checking that it makes sense.

use crate::blob::LATEST_TIME;
use crate::blob::format::{Footer, Format, Trailer, TrailerError};
use crate::blob::keys::Keys;
use crate::blob::layout::Layout;
use crate::blob::manifest::{ChunkHash, Manifest};
use crate::code::Plane;
use crate::device::BlobName;

impl Trailer {
    /// Parses bytes that end where a shard of this blob ends.
    pub fn parse(end: &[u8], name: BlobName, keys: &Keys) -> Result<Self, TrailerError> {
        let damaged = |cause: &dyn std::fmt::Display| TrailerError::Damaged(cause.to_string());
        let footer = Footer::parse(end)?;
        let start = end.len().checked_sub(footer.trailer_bytes).ok_or_else(|| damaged(&"it is cut short"))?;
        // Opening a trailer is the same for every code.
        let format =
            <dyn Format>::new(name, footer.key.map(|id| keys.find(id)).transpose()?, Plane::default());
        let contents = format.open_trailer(&end[start..]).ok_or_else(|| damaged(&"it fails its check"))?;
        let (json, hashes) = contents.split_at(footer.manifest_bytes);
        let manifest: Manifest = serde_json::from_slice(json).map_err(|error| damaged(&error))?;
        let hashes: Vec<ChunkHash> = hashes.as_chunks().0.to_vec();
        if (manifest.name, manifest.key) != (name, footer.key) {
            return Err(damaged(&"it belongs to another blob"));
        }
        if Layout::new(&manifest).map_err(|error| damaged(&error))?.chunks() != hashes.len() {
            return Err(damaged(&"it has the wrong number of hashes"));
        }
        if manifest.created.max(manifest.sequence()).max(manifest.epoch) > LATEST_TIME {
            return Err(damaged(&"its date is out of range"));
        }
        // PostgreSQL would refuse it, and so stop a whole rebuild.
        if manifest.blake3.contains('\0') {
            return Err(damaged(&"its hash is not text"));
        }
        if !manifest.has_fitting_role() {
            return Err(damaged(&"its role does not fit it"));
        }
        Ok(Self { manifest, hashes })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::blob::{Key, MissingKey, Run};

    const VERSION: BlobName = BlobName(7);

    fn keys() -> Keys {
        Keys(vec![Key::new([1; 32])])
    }

    fn trailer(is_sealed: bool) -> Trailer {
        let key = keys().newest().map(Key::id).filter(|_| is_sealed);
        Trailer {
            manifest: Manifest { key, ..Manifest::example("ä \"b\"", VERSION) }, hashes: vec![[9; 32]]
        }
    }

    fn bytes(trailer: &Trailer) -> Vec<u8> {
        <dyn Format>::new(VERSION, keys().newest().filter(|_| trailer.manifest.key.is_some()), Plane::Ag16)
            .write_trailer(trailer)
    }

    fn parse(bytes: &[u8]) -> Result<Trailer, TrailerError> {
        Trailer::parse(bytes, VERSION, &keys())
    }

    #[test]
    fn a_record_is_bound_to_its_place() {
        for key in [None, keys().newest()] {
            let mut record =
                [&b"symbol"[..], &vec![0; crate::blob::format::check_bytes(key.is_some())]].concat();
            <dyn Format>::new(BlobName(1), key, Plane::Ag16).records(2).close(3, b"symbol", &mut record);
            let opens = |(name, codeword, slot)| {
                <dyn Format>::new(BlobName(name), key, Plane::Ag16).records(codeword).open(
                    slot,
                    &record,
                    &mut [0; 6],
                )
            };
            assert_eq!([(1, 2, 3), (0, 2, 3), (1, 3, 3), (1, 2, 4)].map(opens), [true, false, false, false]);
        }
    }

    #[test]
    fn a_sealed_trailer_needs_its_key_and_cannot_be_claimed_without_it() {
        let sealed = trailer(true);
        let missing = MissingKey(sealed.manifest.key.unwrap());
        assert_eq!(Trailer::parse(&bytes(&sealed), VERSION, &Keys::default()), Err(missing.into()));
        assert!(Trailer::parse(&bytes(&sealed), BlobName(8), &keys()).is_err());
        assert!(parse(&<dyn Format>::new(VERSION, None, Plane::Ag16).write_trailer(&sealed)).is_err());
    }

    #[test]
    fn a_hash_that_the_catalog_cannot_hold_is_damage() {
        let mut forged = trailer(false);
        forged.manifest.blake3.push('\0');
        assert!(matches!(parse(&bytes(&forged)), Err(TrailerError::Damaged(_))));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn a_trailer_parses_after_any_records(records: Vec<u8>, is_sealed: bool) {
            let trailer = trailer(is_sealed);
            prop_assert_eq!(bytes(&trailer).len(), Trailer::size(&trailer.manifest, 1));
            prop_assert_eq!(parse(&[records, bytes(&trailer)].concat()), Ok(trailer));
        }

        #[test]
        fn any_changed_byte_or_cut_is_noticed(place: prop::sample::Index, mask in 1u8.., is_sealed: bool) {
            let mut bytes = bytes(&trailer(is_sealed));
            let place = place.index(bytes.len());
            prop_assert!(parse(&bytes[..place]).is_err() && parse(&bytes[place + 1..]).is_err());
            bytes[place] ^= mask;
            prop_assert!(parse(&bytes).is_err());
        }

        #[test]
        fn a_well_hashed_but_senseless_manifest_is_refused_or_usable(
            size in prop_oneof![0..20_000u64, any::<u64>()],
            symbol_size in prop_oneof![0..4usize, any::<usize>()],
            shards in 0..20usize,
            runs in prop::collection::vec((prop_oneof![Just(16), Just(32), any::<usize>()], prop_oneof![0..3usize, any::<usize>()]), 0..3),
        ) {
            let runs: Vec<Run> = runs.into_iter().map(|(vertices, codewords)| Run::new(vertices, codewords)).collect();
            let hashes = vec![[0; 32]; runs.iter().map(|run| run.codewords % 3).sum()];
            let manifest = Manifest { size, symbol_size, devices: (0..shards).collect(), runs, ..trailer(false).manifest };
            if let Ok(parsed) = parse(&bytes(&Trailer { manifest, hashes })) {
                let layout = Layout::new(&parsed.manifest).unwrap();
                prop_assert_eq!(layout.spans().map(|span| span.size() as u64).sum::<u64>(), size);
            }
        }
    }
}

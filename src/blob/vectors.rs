//! Format 5 as `docs/format.md` states it, in plain code and with another library's cipher.

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

use super::tests::{counting_bytes, key, sealed, written};
use super::*;
use crate::code::{ArrayShape, Plane};
use crate::device::BlobName;

/// The worked example: one codeword of whole pages, and one of shorter records.
fn example() -> Manifest {
    let runs = vec![
        Run { page: Some(16), ..Run::new(16, 1) },
        Run { page: Some(8), symbol_size: Some(71), ..Run::new(16, 1) },
    ];
    let inner = Plane::Array(ArrayShape::new(12, 4).unwrap());
    sealed(Manifest { size: 1_000_000, symbol_size: 255, inner, runs, ..Manifest::example("m", BlobName(9)) })
}

fn derive(context: &str) -> [u8; 32] {
    blake3::derive_key(context, &[&[7; 32][..], &9u128.to_be_bytes()].concat())
}

/// The places of a shard's records. With 16 shards, each has only one part.
fn order(codeword: u32, shard: u32, count: usize) -> Vec<usize> {
    let name = [codeword, shard, u32::from(shard >= 12)].map(u32::to_le_bytes);
    let mut hasher = blake3::Hasher::new_keyed(&derive("Tannery format 2 shuffle"));
    let (mut stream, mut places) =
        (hasher.update(name.as_flattened()).finalize_xof(), Vec::from_iter(0..count));
    for item in (1..count).rev() {
        let mut draw = [0; 8];
        stream.fill(&mut draw);
        places.swap(item, (u64::from_le_bytes(draw) % (item as u64 + 1)) as usize);
    }
    places
}

fn seal(codeword: u64, slot: usize, symbols: &[u8]) -> Vec<u8> {
    let cipher =
        LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &derive("Tannery format 2 records")).unwrap());
    let nonce = [&codeword.to_le_bytes()[..], &(slot as u32).to_le_bytes()].concat();
    let mut record = symbols.to_vec();
    cipher
        .seal_in_place_append_tag(
            Nonce::try_assume_unique_for_key(&nonce).unwrap(),
            Aad::empty(),
            &mut record,
        )
        .unwrap();
    record
}

#[test]
fn the_shards_are_what_the_manual_says() {
    let manifest = example();
    let (root, source, _) = written(&manifest);
    let read =
        |number| std::fs::read(root.path().join(format!("{number}/000/{}.shard", manifest.name))).unwrap();
    let shards = Vec::from_iter((0..16).map(read));
    let (mut start, mut hashes) = (4096, Vec::<ChunkHash>::new());
    for (number, (bytes, size, page)) in
        [(0..783_360, 255, 16), (783_360..1_000_000, 71, 8)].into_iter().enumerate()
    {
        let codeword = source.blob.layout.first().code.encode(&counting_bytes(bytes.clone()), size).unwrap();
        let (count, length, mut tags) = (256 / page, page * size + 16, Vec::new());
        for slot in (0..4096).step_by(page) {
            let (first_shard, strips, within) =
                if slot < 3072 { (0, 12, slot) } else { (12, 4, slot - 3072) };
            let (vertex, shard) = (within / (16 * strips), first_shard + within / 16 % strips);
            let place = order(number as u32, shard as u32, count)[(16 * vertex + slot % 16) / page];
            let record = seal(number as u64, slot, codeword.readable(slot..slot + page).unwrap());
            assert!(shards[shard][start + place * length..][..length] == record, "slot {slot} of {number}");
            if bytes.start + ((slot * size) as u64) < bytes.end {
                tags.extend_from_slice(&record[length - 16..]);
            }
        }
        hashes.push(blake3::hash(&tags).into());
        start += count * length;
    }
    let header = [&b"TANNERY\0\x05\0\0\0\x03\0\0\0"[..], &9u128.to_be_bytes(), &[0; 4064]].concat();
    assert!(shards[3].starts_with(&header));
    let trailer = Trailer::parse(&shards[3][start..], manifest.name, &Keys(vec![key()])).unwrap();
    assert_eq!(trailer, Trailer { manifest, hashes: hashes.clone() });

    // Stored data depends on these. A change here needs a new format number.
    let place = order(0, 2, 16)[10];
    let found = format!(
        "key {}\norder {:?}\ntag {}\nhash {}\nshards {}\n",
        hex::encode(derive("Tannery format 2 records")),
        order(0, 2, 16),
        hex::encode(&shards[2][4096 * (place + 2) - 16..][..16]),
        hex::encode(hashes[0]),
        blake3::hash(&shards.concat()),
    );
    expect_test::expect![[r#"
        key a3094613d1b96ebf94a4b5e81a9b838cf422d6369a95dff26bd1fe7d52d869de
        order [2, 0, 14, 9, 8, 12, 13, 5, 15, 7, 3, 6, 4, 1, 11, 10]
        tag 90bca56dd76fd035181c8ab72ecfae9d
        hash 9a0b04c674d430be30e0f4b67488426625ac5e87adf531246f617c22fa7d1d5a
        shards 13840bc8c722791ce1b0fa6e6920270e51a6baf6d9ef1297d0f8799b3103c4b7
    "#]]
    .assert_eq(&found);
}

#[test]
fn pages_belong_to_sealed_array_codes_and_divide_a_strip() {
    let with_page =
        |page| Manifest { runs: vec![example().runs[0], Run { page, ..example().runs[1] }], ..example() };
    assert!(Layout::new(&with_page(Some(1))).is_ok());
    let wrong =
        [Manifest { key: None, ..example() }, Manifest { inner: Plane::Ag16, size: 400_000, ..example() }];
    for manifest in [None, Some(0), Some(3), Some(32)].map(with_page).iter().chain(&wrong) {
        assert!(Layout::new(manifest).unwrap_err().to_string().contains("pages"), "{manifest:?}");
    }
}

#[test]
fn a_local_read_counts_its_positions_and_reads_each_page_once() {
    let (_root, source, seen) = written(&example());
    let span = source.blob.layout.first();
    for slot in (0..3072).step_by(97) {
        let (lost, position) = (span.placement.place(slot).shard, span.code.position_of_symbol(slot));
        let mut reader = CodewordReader::new(&source, span, 0).without([lost].into_iter().collect());
        let read = crate::code::LocalRead::seeded(crate::code::Decoder::Checksum, 1);
        let reading = read.run(span.code.tanner(), &mut reader, position).unwrap();
        assert_eq!(reading.value.unwrap(), counting_bytes(255 * slot as u64..255 * (slot as u64 + 1)));
        let seen = std::mem::take(&mut *seen.lock());
        let Traffic { queries, requests, bytes, .. } = reader.traffic;
        assert_eq!(queries, reading.positions.len());
        assert_eq!([requests, bytes / 4096], [seen.len() as u64; 2]);
        assert!(
            std::collections::HashSet::<_>::from_iter(&seen).len() == seen.len()
                && (13..queries).contains(&seen.len())
        );
    }
}

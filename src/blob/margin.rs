//! How far above an audit's bearable damage every stored code decodes.
//!
//! Someone without the key can choose only how much of each shard's two parts to destroy. So the
//! erasures are random within a few shards, within all, or within one part of all.

use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;

use super::ShardSet;
use super::placement::Placement;
use crate::code::{Aids, CodeSpec, GraphKind, Plane, StoredCode};

const PERCENTAGES: [usize; 13] = [10, 12, 15, 16, 18, 20, 21, 22, 23, 25, 28, 30, 35];

/// The greatest percentage, up to `most`, at which the codeword was restored however the erasures were spread.
fn margin(spec: CodeSpec, page: usize, most: usize) -> Option<usize> {
    let (code, mut random) =
        (StoredCode::get(spec).unwrap(), Xoshiro256PlusPlus::seed_from_u64(spec.vertices as u64));
    let (placement, length, dimension) = (Placement::get(&code, 16), code.length(), code.dimension());
    let message: Vec<u8> = (0..dimension).map(|_| rand::RngExt::random(&mut random)).collect();
    let sent = code.encode(&message, 1).unwrap();
    let mut levels: Vec<usize> = PERCENTAGES.into_iter().filter(|&percent| percent <= most).collect();
    let by_shards = [16, 12, 10, 9, 8, 7, 6, 5, 4].map(|shards| (shards, 0..length));
    for (shards, part) in by_shards.into_iter().chain([(16, 0..dimension), (16, dimension..length)]) {
        let mut chosen: Vec<usize> = (0..16).collect();
        chosen.shuffle(&mut random);
        let chosen: ShardSet = chosen[..shards].iter().copied().collect();
        let mut slots: Vec<usize> =
            part.step_by(page).filter(|&slot| chosen.contains(placement.place(slot).shard)).collect();
        slots.shuffle(&mut random);
        let is_restored = |percent: usize| {
            let mut codeword = sent.clone();
            slots
                .iter()
                .take((length / page * percent).div_ceil(100))
                .for_each(|&slot| codeword.erase_slots(slot..slot + page));
            placement.restore(&mut codeword, Aids::default(), &|restored| restored == message)
        };
        while !is_restored(*levels.last()?) {
            levels.pop();
        }
    }
    levels.pop()
}

fn specs() -> impl Iterator<Item = CodeSpec> {
    let kinds = [Plane::Ag8, Plane::Ag16, Plane::Ag32]
        .map(|inner| [GraphKind::Ramanujan, GraphKind::Complete].map(|graph| (inner, graph)));
    kinds.into_iter().flatten().flat_map(|(inner, graph)| {
        let sizes = CodeSpec::vertex_limits(inner, graph)
            .filter(move |size| size.is_power_of_two() || graph == GraphKind::Complete);
        sizes.map(move |vertices| CodeSpec { inner, graph, vertices })
    })
}

#[test]
fn the_smallest_codes_decode_above_a_fifth() {
    for spec in specs().filter(|spec| spec.vertices <= 32) {
        assert_eq!(margin(spec, 1, 21), Some(21), "{spec:?}");
    }
}

#[test]
#[ignore = "it takes minutes; docs/performance.md has its table"]
fn every_code_decodes_with_a_fifth_bad() {
    for spec in specs() {
        let found = margin(spec, 1, if spec.inner == Plane::Ag32 { 25 } else { 35 });
        println!("{spec:?}: {found:?}");
        assert!(found >= Some(20));
    }
}

#[test]
fn array_codes_decode_above_what_their_audits_assume() {
    let sizes = [(16, 1), (32, 1), (128, 1), (16, 4), (16, 16), (32, 16)];
    for (parity, (vertices, page)) in
        [4, 6, 8].into_iter().flat_map(|parity| sizes.map(|size| (parity, size)))
    {
        let inner = Plane::Array(crate::code::ArrayShape::for_devices(16, parity).unwrap());
        let found = margin(CodeSpec { inner, vertices, ..CodeSpec::default() }, page, 30).unwrap_or(0);
        println!("{inner:?} on {vertices} vertices, in records of {page}: {found}%");
        assert!(found as f64 / 100.0 >= super::audit::bearable_damage(inner).unwrap());
    }
}

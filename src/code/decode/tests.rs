use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::index::sample;
use rand::{Rng, RngExt, SeedableRng};

use super::paper::Depths;
use crate::code::cpu::simd::xor_into;
use crate::code::{CodeSpec, Codeword, Decoder, GraphKind, LocalRead, Plane, Refusal, StoredCode};

#[derive(Debug, Clone, Copy)]
enum Damage {
    Silent(f64),
    SameMask(f64),
    Erased(f64),
}
use Damage::*;

/// A random codeword and a damaged copy of it.
fn damaged(spec: CodeSpec, symbol_size: usize, damage: &[Damage]) -> (Codeword, Codeword) {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(7);
    let mut sent = Codeword::zeroed(StoredCode::get(spec).unwrap(), symbol_size).unwrap();
    random.fill_bytes(sent.message_mut());
    sent.encode();
    let (mut received, length) = (sent.clone(), sent.code().length());
    for &damage in damage {
        let (Silent(rate) | SameMask(rate) | Erased(rate)) = damage;
        let mut mask = vec![0x5a; symbol_size];
        for position in sample(&mut random, length, (rate * length as f64).round() as usize) {
            if let Silent(_) = damage {
                random.fill_bytes(&mut mask);
                mask[0] = random.random_range(1..=255);
            }
            match damage {
                Erased(_) => received.erase(position),
                _ => xor_into(received.symbol_mut(position), &mask),
            }
        }
    }
    (sent, received)
}

fn sized(vertices: usize) -> CodeSpec {
    let graph = if vertices == 255 { GraphKind::Complete } else { GraphKind::Ramanujan };
    CodeSpec { vertices, graph, ..CodeSpec::default() }
}

#[derive(Debug, Default)]
struct Outcomes {
    wrong: usize,
    refused: usize,
    mean_queries: f64,
}

fn read_many(decoder: Decoder, (sent, received): &(Codeword, Codeword), reads: usize) -> Outcomes {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(11);
    let mut outcomes = Outcomes::default();
    for _ in 0..reads {
        let position = random.random_range(0..sent.code().length());
        let read = LocalRead { seed: random.random(), ..LocalRead::new(decoder) };
        let reading = read.run(sent.code().tanner(), &mut &*received, position).unwrap();
        assert!(reading.positions.len() <= read.max_queries);
        outcomes.mean_queries += reading.positions.len() as f64 / reads as f64;
        match reading.value {
            Ok(value) => outcomes.wrong += usize::from(Some(&value[..]) != sent.symbol(position)),
            Err(_) => outcomes.refused += 1,
        }
    }
    outcomes
}

#[test]
fn adaptive_is_right_and_local_within_its_tolerance() {
    let any_size = [
        (Silent(0.0), 500.0),
        (Silent(0.01), 700.0),
        (Silent(0.05), 1500.0),
        (SameMask(0.005), 3000.0),
        (Erased(0.15), 9000.0),
    ];
    let narrow = [(Silent(0.1), 6500.0)];
    let wide = [(Silent(0.1), 3000.0), (Silent(0.2), 9000.0), (Erased(0.25), 9000.0)];
    for (symbol_size, rows) in [(1, &any_size[..]), (64, &any_size), (1, &narrow), (64, &wide)] {
        for &(damage, most_queries) in rows {
            let outcomes = read_many(Decoder::Adaptive, &damaged(sized(1024), symbol_size, &[damage]), 200);
            assert!(outcomes.wrong == 0 && outcomes.refused <= 1, "{damage:?}: {outcomes:?}");
            assert!(outcomes.mean_queries <= most_queries, "{damage:?}: {outcomes:?}");
        }
    }
}

#[test]
fn adaptive_is_right_on_small_and_complete_graphs() {
    for vertices in [16, 32, 128, 255] {
        for symbol_size in [1, 64] {
            let outcomes =
                read_many(Decoder::Adaptive, &damaged(sized(vertices), symbol_size, &[Silent(0.05)]), 200);
            assert_eq!((outcomes.wrong, outcomes.refused), (0, 0), "{vertices} vertices");
        }
    }
}

/// A decoder that guesses errs most readily just past its tolerance, where some reads still get
/// through. So the cases straddle it, and both outcomes must be common. No wrong answer in these
/// 3,000 reads puts the chance of one below a thousandth.
#[test]
fn adaptive_refuses_rather_than_errs_beyond_its_tolerance() {
    let small = CodeSpec { inner: Plane::Ag8, ..sized(512) };
    let cases: [(CodeSpec, &[Damage], usize); 13] = [
        (small, &[SameMask(0.04)], 280),
        (small, &[SameMask(0.06)], 280),
        (small, &[Silent(0.25)], 280),
        (small, &[Silent(0.05), Erased(0.25)], 280),
        (small, &[SameMask(0.02), Erased(0.2)], 220),
        (sized(512), &[SameMask(0.02)], 20),
        (sized(512), &[SameMask(0.04)], 20),
        (sized(512), &[SameMask(0.5)], 20),
        (sized(512), &[Silent(0.3)], 20),
        (sized(512), &[Erased(0.31)], 20),
        (sized(512), &[Silent(0.1), SameMask(0.05)], 20),
        (sized(512), &[SameMask(0.01), Erased(0.25)], 20),
        (sized(512), &[Silent(0.05), Erased(0.25)], 20),
    ];
    let (mut total, mut refused) = (0, 0);
    for (spec, damage, reads) in cases {
        for symbol_size in [1, 16] {
            let outcomes = read_many(Decoder::Adaptive, &damaged(spec, symbol_size, damage), reads);
            assert_eq!(outcomes.wrong, 0, "{damage:?} on {symbol_size}-byte symbols of {spec:?}");
            (total, refused) = (total + reads, refused + outcomes.refused);
        }
    }
    assert!((total / 5..total * 4 / 5).contains(&refused), "{refused} of {total} were refused");
}

#[test]
fn checksum_takes_one_query_or_one_line() {
    let (sent, mut received) = damaged(sized(256), 4, &[]);
    received.erase(77);
    for (position, queries) in [(76, 1), (77, 16)] {
        let reading =
            LocalRead::new(Decoder::Checksum).run(sent.code().tanner(), &mut &received, position).unwrap();
        assert_eq!(
            (reading.value.as_deref().ok(), reading.positions.len()),
            (sent.symbol(position), queries)
        );
    }
    let outcomes = read_many(Decoder::Checksum, &damaged(sized(256), 4, &[Erased(0.2)]), 300);
    assert_eq!((outcomes.wrong, outcomes.refused), (0, 0));
}

#[test]
fn paper_corrects_a_lone_error_in_one_round() {
    let (sent, mut received) = damaged(sized(1024), 9, &[]);
    received.symbol_mut(500)[8] ^= 1;
    let read = LocalRead { seed: 1, ..LocalRead::new(Decoder::Paper(Depths::default())) };
    let reading = read.run(sent.code().tanner(), &mut &received, 500).unwrap();
    assert_eq!((reading.value.as_deref().ok(), reading.rounds), (sent.symbol(500), 1));
    assert!((3400..=3616).contains(&reading.positions.len()));
}

#[test]
fn a_read_stops_short_of_its_budget() {
    let (sent, received) = damaged(sized(256), 4, &[Silent(0.05)]);
    let read = LocalRead { max_queries: 500, seed: 1, ..LocalRead::new(Decoder::Adaptive) };
    let reading = read.run(sent.code().tanner(), &mut &received, 0).unwrap();
    assert_eq!(reading.value, Err(Refusal::Budget));
    assert!(reading.positions.len() <= 500);
}

#[test]
fn the_trace_accounts_for_every_query() {
    fn collect(node: &super::TraceNode, seen: &mut std::collections::BTreeSet<usize>) {
        seen.insert(node.position);
        node.lines.iter().flat_map(|line| &line.members).for_each(|member| collect(member, seen));
    }
    let (sent, received) = damaged(sized(512), 16, &[Silent(0.05), Erased(0.1)]);
    for decoder in [Decoder::Adaptive, Decoder::Checksum, Decoder::Paper(Depths::default()), Decoder::None] {
        for position in 0..20 {
            let read = LocalRead { trace: true, seed: 5, ..LocalRead::new(decoder) };
            let reading = read.run(sent.code().tanner(), &mut &received, position).unwrap();
            let mut seen = Default::default();
            collect(&reading.tree.unwrap(), &mut seen);
            assert_eq!(seen, reading.positions.into_iter().collect(), "{decoder:?}");
        }
    }
}

#[test]
fn whole_codewords_decode_within_the_tolerance_and_fail_beyond_it() {
    let cases: [(usize, &[Damage], bool); 8] = [
        (1, &[Erased(0.3)], true),
        (1, &[Silent(0.1)], true),
        (3, &[Silent(0.1)], true),
        (64, &[Silent(0.25)], true),
        (64, &[SameMask(0.03)], true),
        (64, &[Silent(0.1), Erased(0.15)], true),
        (64, &[Erased(0.45)], false),
        (1, &[Silent(0.4)], false),
    ];
    for vertices in [32, 255, 512] {
        for (symbol_size, damage, decodes) in cases {
            let (sent, mut received) = damaged(sized(vertices), symbol_size, damage);
            assert_eq!(received.decode(), decodes, "{damage:?} on {vertices} vertices");
            let is_restored =
                (0..sent.code().length()).all(|position| sent.symbol(position) == received.symbol(position));
            assert_eq!(is_restored, decodes);
        }
    }
}

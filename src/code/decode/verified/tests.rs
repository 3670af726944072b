use std::collections::BTreeSet;

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::index::sample;
use rand::{Rng, RngExt, SeedableRng};

use crate::code::cpu::simd::xor_into;
use crate::code::*;

#[derive(Debug, Clone, Copy)]
enum Damage {
    Silent(f64),
    Alike(f64),
    Erased(f64),
    Lost(usize),
    /// So many shards flip the same bit of every symbol.
    Lying(usize),
    /// So many shards return anything.
    Babbling(usize),
    Neighborhood,
    Forged,
    Crafted,
}
use Damage::*;

struct Sent {
    codeword: Codeword,
    hashes: VertexHashes,
    sharding: Sharding,
    random: Xoshiro256PlusPlus,
}

#[derive(Debug, Default)]
struct Outcomes {
    refused: usize,
    mean_queries: usize,
}

fn array(parity: usize) -> Plane {
    Plane::Array(ArrayShape::for_devices(16, parity).unwrap())
}

impl Sent {
    fn new(inner: Plane, vertices: usize, symbol_size: usize) -> Self {
        let graph = if vertices.is_power_of_two() { GraphKind::Ramanujan } else { GraphKind::Complete };
        let code = StoredCode::get(CodeSpec { inner, graph, vertices }).unwrap();
        let mut random = Xoshiro256PlusPlus::seed_from_u64(7);
        let mut codeword = Codeword::zeroed(code.clone(), symbol_size).unwrap();
        random.fill_bytes(codeword.message_mut());
        codeword.encode();
        Self {
            hashes: VertexHashes::of(&codeword),
            sharding: Sharding::new(code, 16).unwrap(),
            codeword,
            random,
        }
    }

    /// A copy with fresh damage, which is aimed at `target` if it is aimed.
    fn damaged(&mut self, damage: &[Damage], target: usize) -> Codeword {
        let (code, random) = (self.codeword.code(), &mut self.random);
        let (mut received, length) = (self.codeword.clone(), code.length());
        let mut shards = sample(random, 16, 16).into_iter();
        for &damage in damage {
            let positions: Vec<usize> = match damage {
                Silent(rate) | Alike(rate) | Erased(rate) => {
                    sample(random, length, (rate * length as f64).round() as usize).into_vec()
                }
                Lost(count) | Lying(count) | Babbling(count) => {
                    let chosen: Vec<usize> = shards.by_ref().take(count).collect();
                    (0..length).filter(|&at| chosen.contains(&self.sharding.shard(at))).collect()
                }
                Neighborhood => attack::neighborhood(code.tanner(), target),
                Forged => attack::forged(code.tanner(), target, random.random()).unwrap_or_default(),
                Crafted => {
                    attack::crafted(code.tanner(), target, usize::MAX, random.random()).unwrap_or_default()
                }
            };
            let mut mask = vec![0x5a; received.symbol_size()];
            for position in positions {
                if let Silent(_) | Babbling(_) | Neighborhood = damage {
                    random.fill_bytes(&mut mask);
                    mask[0] = random.random_range(1..=255);
                }
                match damage {
                    Erased(_) | Lost(_) => received.erase(position),
                    _ if received.symbol(position).is_none() => {}
                    _ => xor_into(received.symbol_mut(position), &mask),
                }
            }
        }
        received
    }

    /// Reads message symbols, and fails if any answer is wrong.
    fn read_many(&mut self, damage: &[Damage], reads: usize) -> Outcomes {
        let (code, mut outcomes) = (self.codeword.code().clone(), Outcomes::default());
        let is_aimed = damage.iter().any(|damage| matches!(damage, Neighborhood | Forged | Crafted));
        let mut received = self.codeword.clone();
        for turn in 0..reads {
            let position = code.position_of_symbol(self.random.random_range(0..code.dimension()));
            if is_aimed || turn % 20 == 0 {
                received = self.damaged(damage, position);
            }
            let reading = self.read(&received, position, LocalRead::seeded(Decoder::Verified, turn as u64));
            outcomes.mean_queries += reading.positions.len();
            outcomes.refused += usize::from(reading.value.is_err());
        }
        outcomes.mean_queries /= reads;
        outcomes
    }

    fn read(&self, received: &Codeword, position: usize, read: LocalRead) -> Reading {
        let (code, mut source) = (self.codeword.code().tanner(), self.sharding.source(received));
        let reading = read.run_with_hashes(code, &self.hashes, &mut source, position).unwrap();
        assert!(
            reading.value.as_deref().ok().is_none_or(|value| Some(value) == self.codeword.symbol(position))
        );
        assert!(reading.positions.len() <= read.max_queries);
        assert!(reading.refuted.iter().all(|&at| received.symbol(at) != self.codeword.symbol(at)));
        reading
    }
}

/// Each row has its damage, the most mean queries, and the most refusals.
fn assert_rows(mut sent: Sent, reads: usize, rows: &[(&[Damage], usize, usize)]) {
    for &(damage, queries, refused) in rows {
        let outcomes = sent.read_many(damage, reads);
        assert!(outcomes.mean_queries <= queries && outcomes.refused <= refused, "{damage:?}: {outcomes:?}");
    }
}

#[test]
fn scattered_damage_takes_about_one_vertex() {
    assert_rows(
        Sent::new(Plane::Ag16, 512, 16),
        100,
        &[
            (&[], 95, 0),
            (&[Silent(0.01)], 175, 0),
            (&[Silent(0.05)], 255, 0),
            (&[Silent(0.2)], 400, 0),
            (&[Alike(0.03)], 600, 0),
            (&[Erased(0.25)], 400, 0),
        ],
    );
    assert_rows(
        Sent::new(array(4), 128, 16),
        300,
        &[
            (&[], 192, 0),
            (&[Silent(0.02)], 400, 0),
            (&[Alike(0.002)], 400, 0),
            (&[Erased(0.1)], 845, 0),
            (&[Lost(1), Silent(0.01)], 1000, 0),
        ],
    );
}

#[test]
fn lost_and_lying_shards_are_left_out() {
    let liars: &[(&[Damage], _, _)] =
        &[(&[Lying(1)], 255, 0), (&[Lying(4)], 255, 0), (&[Babbling(4)], 255, 0)];
    assert_rows(Sent::new(Plane::Ag16, 256, 16), 20, liars);
    assert_rows(Sent::new(array(4), 128, 16), 200, &[(&[Lying(1)], 256, 0), (&[Lost(2)], 600, 0)]);
    assert_rows(Sent::new(array(2), 128, 16), 60, &[(&[Lying(1)], 4000, 0), (&[Lost(1)], 300, 0)]);
}

#[test]
fn aimed_errors_are_corrected() {
    let aimed: &[(&[Damage], _, _)] =
        &[(&[Neighborhood], 8000, 0), (&[Forged], 6000, 0), (&[Crafted], 20_000, 0)];
    assert_rows(Sent::new(Plane::Ag16, 1024, 8), 5, aimed);
    assert_rows(Sent::new(Plane::Ag8, 512, 8), 10, aimed);
    assert_rows(Sent::new(array(4), 128, 8), 10, &[(&[Neighborhood], 10_000, 1), (&[Forged], 8000, 0)]);
}

#[test]
fn narrow_symbols_are_corrected() {
    assert_rows(Sent::new(Plane::Ag16, 32, 2), 10, &[(&[Silent(0.2)], 8160, 0)]);
    assert_rows(Sent::new(Plane::Ag16, 256, 1), 40, &[(&[Silent(0.1)], 400, 0)]);
    assert_rows(Sent::new(array(4), 32, 1), 100, &[(&[Silent(0.02)], 600, 0)]);
}

/// The damage straddles what each code bears, so both answers and refusals must be common.
#[test]
fn no_answer_is_wrong_in_any_code() {
    let codes = [(Plane::Ag8, 63), (Plane::Ag8, 16), (array(2), 16), (array(4), 16), (array(8), 16)];
    let damages: [&[Damage]; 6] = [
        &[Silent(0.01)],
        &[Alike(0.03)],
        &[Silent(0.1), Erased(0.2)],
        &[Lying(3)],
        &[Forged],
        &[Crafted, Alike(0.01)],
    ];
    let (mut reads, mut refused) = (0, 0);
    for (inner, vertices) in codes {
        let mut sent = Sent::new(inner, vertices, 1);
        for damage in damages {
            (reads, refused) = (reads + 3, refused + sent.read_many(damage, 3).refused);
        }
    }
    assert!((reads / 8..reads * 7 / 8).contains(&refused), "{refused} of {reads} were refused");
}

#[test]
fn every_position_is_read_and_its_error_is_refuted() {
    for (inner, vertices) in [(Plane::Ag8, 63), (Plane::Ag16, 16), (array(2), 16), (array(6), 16)] {
        let sent = Sent::new(inner, vertices, 9);
        let code = sent.codeword.code().tanner();
        assert_eq!(VertexHashes::of_source(code, &mut &sent.codeword).unwrap(), sent.hashes);
        assert_eq!(VertexHashes::from_bytes(sent.hashes.as_bytes(), vertices).unwrap(), sent.hashes);
        for position in 0..code.graph().degree() {
            let mut received = sent.codeword.clone();
            received.symbol_mut(position)[8] ^= 1;
            let reading = sent.read(&received, position, LocalRead::seeded(Decoder::Verified, 1));
            assert!(reading.value.is_ok(), "{position} of {inner:?}");
            assert_eq!(
                (reading.stored.as_deref(), reading.refuted),
                (received.symbol(position), vec![position])
            );
        }
    }
}

#[test]
fn only_the_hashes_are_believed() {
    let sent = Sent::new(Plane::Ag8, 16, 4);
    let (code, read) = (sent.codeword.code(), LocalRead::seeded(Decoder::Verified, 1));
    let other = code.encode(&vec![7; 4 * code.dimension()], 4).unwrap();
    assert_eq!(sent.read(&other, 100, read).value, Err(Refusal::Inconclusive));
    assert!(read.run(code.tanner(), &mut &other, 100).is_err());
    assert!(
        read.run_with_hashes(code.tanner(), &Sent::new(Plane::Ag8, 32, 4).hashes, &mut &other, 100).is_err()
    );
}

#[test]
fn the_trace_accounts_for_every_query() {
    fn positions(node: &decode::TraceNode) -> Vec<usize> {
        let members = node.lines.iter().flat_map(|line| &line.members);
        members.flat_map(positions).chain([node.position]).collect()
    }
    for (inner, rate) in [(Plane::Ag16, 0.26), (array(4), 0.05)] {
        let mut sent = Sent::new(inner, 256, 16);
        for (position, damage) in (0..).step_by(999).zip([Silent(0.0), Silent(rate), Forged, Neighborhood]) {
            let received = sent.damaged(&[damage], position);
            let read = LocalRead { trace: true, ..LocalRead::seeded(Decoder::Verified, 5) };
            let reading = sent.read(&received, position, read);
            let traced: BTreeSet<usize> = positions(&reading.tree.unwrap()).into_iter().collect();
            assert!(traced == reading.positions.into_iter().collect(), "{damage:?} on {inner:?}");
        }
    }
}

#[test]
fn every_decoder_ends_once_it_is_not_wanted() {
    struct Leaving<'a>(&'a Codeword, bool);
    impl SymbolSource for Leaving<'_> {
        fn symbol_size(&self) -> usize {
            self.0.symbol_size()
        }
        fn fetch(&mut self, positions: &[usize], symbols: &mut Symbols) {
            assert!(!std::mem::replace(&mut self.1, true), "it went on after its client had left");
            self.0.fetch(positions, symbols);
        }
        fn is_wanted(&self) -> bool {
            !self.1
        }
    }
    let mut sent = Sent::new(Plane::Ag16, 32, 4);
    let received = sent.damaged(&[Silent(0.3)], 0);
    for decoder in [Decoder::Verified, Decoder::Adaptive, Decoder::Paper(Default::default())] {
        let (code, mut source) = (received.code().tanner(), Leaving(&received, false));
        let reading =
            LocalRead::seeded(decoder, 1).run_with_hashes(code, &sent.hashes, &mut source, 0).unwrap();
        assert_eq!(reading.value, Err(Refusal::Abandoned));
    }
}

#[test]
fn the_hashes_let_the_restorer_bear_alike_and_forged_errors() {
    let mut sent = Sent::new(array(4), 128, 8);
    let mut failures_without = 0;
    for damage in [Alike(0.005), Forged, Crafted] {
        for target in [777, 20_000, 31_111] {
            let mut received = sent.damaged(&[damage], target);
            let is_right = |message: &[u8]| message == sent.codeword.message();
            let aids = Aids { suspects: 0, hashes: Some(&sent.hashes), is_wanted: &|| true };
            let mut decoded = received.clone();
            failures_without += usize::from(!(decoded.decode() && is_right(decoded.message())));
            assert!(sent.sharding.restore_with(&mut received, aids, &is_right).unwrap(), "{damage:?}");
        }
    }
    assert!(failures_without >= 2, "the vertex decoder needs no hashes for this damage");
}

#[test]
fn a_restoration_ends_once_it_is_not_wanted() {
    let mut sent = Sent::new(array(4), 32, 8);
    let mut received = sent.damaged(&[Silent(0.02)], 0);
    let aids = Aids { suspects: 0, hashes: Some(&sent.hashes), is_wanted: &|| false };
    let is_right = |message: &[u8]| message == sent.codeword.message();
    assert!(!sent.sharding.restore_with(&mut received, aids, &is_right).unwrap());
}

#[test]
fn salvage_keeps_only_right_symbols_and_all_that_reads_give() {
    let mut sent = Sent::new(array(2), 32, 16);
    for (damage, decoder) in [(Erased(0.06), Decoder::Checksum), (Silent(0.015), Decoder::Verified)] {
        let received = sent.damaged(&[damage], 0);
        let (mut saved, mut decoded) = (received.clone(), received.clone());
        if decoder == Decoder::Verified {
            decoded.decode();
            sent.sharding.keep_verified(&mut saved, &decoded, &sent.hashes, &|| true);
        }
        saved.fill_erasures(&|| true);
        let (lost, kept): (Vec<usize>, Vec<usize>) =
            (0..received.code().length()).partition(|&at| saved.symbol(at).is_none());
        assert!(kept.iter().all(|&at| saved.symbol(at) == sent.codeword.symbol(at)));
        assert!(!lost.is_empty() && lost.len() < kept.len(), "{damage:?}: {} were lost", lost.len());
        for &position in lost.iter().step_by(lost.len().div_ceil(16)) {
            assert!(
                sent.read(&received, position, LocalRead::seeded(decoder, 1)).value.is_err(),
                "{damage:?}"
            );
        }
    }
}

//! The array code 12+4 in memory: its speed beside ISA-L, and what its local reads cost.

use std::process::Command;
use std::sync::Arc;

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::index::sample;
use rand::{RngExt, SeedableRng};
use tannery::code::{
    ArrayShape, CodeSpec, Codeword, Decoder, InstructionSet, LocalRead, Plane, Sharding, StoredCode,
};

use crate::codec::{SOURCE_BYTES, sparse, tannery};
use crate::report::{Target, heading, is_selected, medians, row, seconds};
use crate::server::random_bytes;

/// What the service uses for long messages.
const VERTICES: usize = 128;
const SYMBOL_SIZE: usize = 512;

const DEVICES: usize = 16;
const TURNS: usize = 7;
const READS: usize = 4000;

#[derive(Debug, Clone, Copy)]
enum Damage {
    None,
    Silent(f64),
    /// Silent, with the same bits flipped in every symbol.
    Alike(f64),
    Unreadable(f64),
    Lost(usize),
    Lying,
}

pub fn code(vertices: usize) -> Arc<StoredCode> {
    let inner = Plane::Array(ArrayShape::for_devices(DEVICES, 4).unwrap());
    StoredCode::get(CodeSpec { inner, vertices, ..CodeSpec::default() }).unwrap()
}

pub fn run() {
    if is_selected("speed") {
        speed();
    }
    if is_selected("reads") {
        use Damage::*;
        println!("\n| Damage | Mean queries | Refused | Wrong |\n|---|--:|--:|--:|");
        for damage in [
            None,
            Silent(0.02),
            Unreadable(0.1),
            Lost(1),
            Lost(2),
            Alike(0.02),
            Alike(0.3),
            Lying,
            Silent(0.3),
        ] {
            let [queries, refused, wrong] = local_reads(VERTICES, damage);
            println!("| {damage:?} | {queries:.0} | {:.2}% | {:.2}% |", 100.0 * refused, 100.0 * wrong);
        }
        println!("\n| Positions | Sound | 2% silent | 10% unreadable |\n|--:|--:|--:|--:|");
        for vertices in [32, 128, 512, 2048, 4096] {
            let [sound, silent, unreadable] =
                [None, Silent(0.02), Unreadable(0.1)].map(|damage| local_reads(vertices, damage)[0]);
            println!("| {} | {sound:.0} | {silent:.0} | {unreadable:.0} |", code(vertices).length());
        }
    }
}

fn speed() {
    let source = random_bytes(SOURCE_BYTES, 1);
    let source = &source[source.as_ptr().align_offset(64)..];
    let widest = InstructionSet::current();
    heading();
    for set in
        InstructionSet::ALL.into_iter().filter(|set| *set != InstructionSet::Portable && set.force().is_ok())
    {
        let (mut array, mut plane) = (tannery(source, code(VERTICES), SYMBOL_SIZE), sparse(source, 1024));
        let [ours, plane, decoding, isal] =
            medians(TURNS, [&mut array, &mut plane, &mut decoding(source), &mut || isal(set).unwrap_or(0.0)]);
        row(&format!("Encode 12+4, {set}, against `ag16`"), [ours, plane], "GB/s", Target::AtLeast(3.0));
        match isal > 0.0 {
            true => {
                row(&format!("Encode 12+4, {set}, against ISA-L"), [ours, isal], "GB/s", Target::AtLeast(0.4))
            }
            false => println!("| ISA-L was left out: it needs python3 and libisal | | | | |"),
        }
        row(
            &format!("Decode with 4 lost, {set}, against encoding"),
            [decoding, ours],
            "GB/s",
            Target::AtLeast(0.5),
        );
    }
    widest.force().unwrap();
}

fn isal(set: InstructionSet) -> Option<f64> {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/isal.py");
    let output = Command::new("python3").args([script, &set.to_string().to_lowercase()]).output().ok()?;
    String::from_utf8(output.stdout).ok()?.trim().parse().ok()
}

/// The time includes a test of the result.
fn decoding(source: &[u8]) -> impl FnMut() -> f64 {
    let sharding = Sharding::new(code(VERTICES), DEVICES).unwrap();
    let message = &source[..sharding.code().dimension() * SYMBOL_SIZE];
    let mut codeword = sharding.code().encode(message, SYMBOL_SIZE).unwrap();
    move || {
        let lost = sample(&mut rand::rng(), DEVICES, 4).into_vec();
        codeword.encode();
        let positions =
            (0..sharding.code().length()).filter(|&position| lost.contains(&sharding.shard(position)));
        positions.for_each(|position| codeword.erase(position));
        let time =
            seconds(|| assert!(sharding.restore(&mut codeword, 0, &|restored| restored == message).unwrap()));
        message.len() as f64 / time / 1e9
    }
}

/// The mean queries of `adaptive` for random message symbols, and the shares that were refused and wrong.
fn local_reads(vertices: usize, damage: Damage) -> [f64; 3] {
    let (sharding, mut random) =
        (Sharding::new(code(vertices), DEVICES).unwrap(), Xoshiro256PlusPlus::seed_from_u64(1));
    let code = sharding.code();
    let sent = code.encode(&random_bytes(code.dimension() * 64, 2), 64).unwrap();
    let received = damaged(sent.clone(), &sharding, damage, &mut random);
    let mut totals = [0; 3];
    for _ in 0..READS {
        let position = code.position_of_symbol(random.random_range(0..code.dimension()));
        let read = LocalRead::seeded(Decoder::Adaptive, random.random());
        let reading = read.run(code.tanner(), &mut sharding.source(&received), position).unwrap();
        totals[0] += reading.positions.len();
        totals[1] += usize::from(reading.value.is_err());
        totals[2] += usize::from(reading.value.is_ok_and(|value| Some(&value[..]) != sent.symbol(position)));
    }
    totals.map(|total| total as f64 / READS as f64)
}

fn damaged(
    mut codeword: Codeword,
    sharding: &Sharding,
    damage: Damage,
    random: &mut Xoshiro256PlusPlus,
) -> Codeword {
    for position in 0..sharding.code().length() {
        match damage {
            Damage::Silent(rate) if random.random_bool(rate) => random.fill(codeword.symbol_mut(position)),
            Damage::Lying if sharding.shard(position) == 3 => random.fill(codeword.symbol_mut(position)),
            Damage::Alike(rate) if random.random_bool(rate) => codeword.symbol_mut(position)[0] ^= 1,
            Damage::Unreadable(rate) if random.random_bool(rate) => codeword.erase(position),
            Damage::Lost(count) if [2, 7][..count].contains(&sharding.shard(position)) => {
                codeword.erase(position)
            }
            _ => {}
        }
    }
    codeword
}

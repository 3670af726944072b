//! Lost devices with scattered damage on top, in memory, beside Reed-Solomon at the same overhead.

use std::collections::BTreeMap;

use rand::seq::index::sample;
use reed_solomon_simd::{Error, ReedSolomonDecoder};
use tannery::code::{CodeSpec, Codeword, Sharding, StoredCode};

use crate::report::{is_selected, seconds};
use crate::server::random_bytes;

const DEVICES: usize = 16;

/// Of both codes.
const SYMBOL_SIZE: usize = 128;

/// The symbols in 4 KiB.
const PAGE: usize = 32;

const TRIALS: usize = 3;

/// Devices lost, the percentage of the rest that is unreadable, and in runs of how many symbols.
type Damage = (usize, f64, usize);

const OF_THE_ARRAY: [Damage; 9] = [
    (4, 0.0, 1),
    (5, 0.0, 1),
    (4, 0.01, 1),
    (3, 1.0, 1),
    (3, 3.0, 1),
    (3, 1.0, PAGE),
    (2, 3.0, 1),
    (0, 15.0, 1),
    (0, 25.0, 1),
];

const OF_THE_PLANE: [Damage; 9] = [
    (9, 0.0, 1),
    (10, 0.0, 1),
    (9, 1.0, 1),
    (9, 5.0, 1),
    (9, 10.0, 1),
    (8, 2.0, PAGE),
    (7, 5.0, 1),
    (5, 15.0, 1),
    (0, 25.0, 1),
];

/// Whether each symbol of each device is unreadable.
type Unreadable = Vec<Vec<bool>>;

pub fn run() {
    compare(crate::array::code(128), 12, &OF_THE_ARRAY);
    compare(StoredCode::get(CodeSpec::default()).unwrap(), 6, &OF_THE_PLANE);
}

/// The peer has this many original shards in a stripe, and a shard on every device.
fn compare(code: std::sync::Arc<StoredCode>, originals: usize, damages: &[Damage]) {
    let message = random_bytes(code.dimension() * SYMBOL_SIZE, rand::random());
    let (sent, peer) = (code.encode(&message, SYMBOL_SIZE).unwrap(), Stripes::new(&message, originals));
    let sharding = Sharding::new(code.clone(), DEVICES).unwrap();
    println!(
        "\nA message of {} bytes in {SYMBOL_SIZE}-byte symbols on {DEVICES} devices, {TRIALS} times for each row.\n",
        message.len()
    );
    println!(
        "| Damage | Tannery: messages lost | Its longest time | Reed-Solomon {originals}+{}: messages lost | Its stripes lost |",
        DEVICES - originals
    );
    println!("|---|--:|--:|--:|--:|");
    for &(lost, percent, run) in damages {
        let unit = if run == PAGE { "4 KiB pages" } else { "symbols" };
        let name = format!("{lost} devices lost, and {percent}% of the other {unit}");
        if !is_selected(&name) {
            continue;
        }
        let (mut ours, mut longest, mut theirs, mut stripes) = (0, 0.0f64, 0, 0);
        for _ in 0..TRIALS {
            let unreadable =
                draw(lost, percent / 100.0, run, peer.count.max(code.length().div_ceil(DEVICES - 1)));
            let mut received = damaged(&sent, &sharding, &unreadable);
            longest = longest.max(seconds(|| {
                ours += usize::from(!sharding.restore(&mut received, 0, &|found| found == message).unwrap());
            }));
            let lost_stripes = peer.decode(&unreadable);
            (theirs, stripes) = (theirs + usize::from(lost_stripes > 0), stripes + lost_stripes);
        }
        println!("| {name} | {ours} | {longest:.2} s | {theirs} | {stripes} of {} |", TRIALS * peer.count);
    }
}

fn draw(lost: usize, rate: f64, run: usize, symbols: usize) -> Unreadable {
    let lost = sample(&mut rand::rng(), DEVICES, lost).into_vec();
    let on = |device: usize| {
        let runs = (0..symbols.div_ceil(run)).map(|_| lost.contains(&device) || rand::random_bool(rate));
        runs.flat_map(|is_unreadable| std::iter::repeat_n(is_unreadable, run)).collect()
    };
    (0..DEVICES).map(on).collect()
}

/// A device holds its symbols in the order of their slots.
fn damaged(sent: &Codeword, sharding: &Sharding, unreadable: &Unreadable) -> Codeword {
    let (code, mut received, mut records) = (sent.code(), sent.clone(), [0; DEVICES]);
    for position in (0..code.length()).map(|slot| code.position_of_symbol(slot)) {
        let device = sharding.shard(position);
        if unreadable[device][records[device]] {
            received.erase(position);
        }
        records[device] += 1;
    }
    received
}

/// The message under the peer's code. Stripe i is the i-th symbol of every device.
struct Stripes {
    originals: usize,
    count: usize,
    devices: Vec<Vec<u8>>,
}

impl Stripes {
    fn new(message: &[u8], originals: usize) -> Self {
        let count = message.len().div_ceil(originals * SYMBOL_SIZE);
        let mut padded = message.to_vec();
        padded.resize(count * originals * SYMBOL_SIZE, 0);
        let mut devices: Vec<Vec<u8>> = padded.chunks(count * SYMBOL_SIZE).map(<[u8]>::to_vec).collect();
        devices.extend(reed_solomon_simd::encode(originals, DEVICES - originals, &devices).unwrap());
        Self { originals, count, devices }
    }

    /// How many stripes the peer cannot restore. Its decoder is slow to start, so stripes with the
    /// same damage go through it side by side.
    fn decode(&self, unreadable: &Unreadable) -> usize {
        let mut alike: BTreeMap<[bool; DEVICES], Vec<usize>> = BTreeMap::new();
        let damage_of = |stripe: usize| std::array::from_fn(|device| unreadable[device][stripe]);
        (0..self.count).for_each(|stripe| alike.entry(damage_of(stripe)).or_default().push(stripe));
        alike
            .iter()
            .filter(|(damage, stripes)| !self.restores(damage, stripes))
            .map(|(_, stripes)| stripes.len())
            .sum()
    }

    fn restores(&self, is_unreadable: &[bool; DEVICES], stripes: &[usize]) -> bool {
        let shard = |device: usize| {
            let symbol = |&stripe: &usize| &self.devices[device][stripe * SYMBOL_SIZE..][..SYMBOL_SIZE];
            stripes.iter().map(symbol).collect::<Vec<_>>().concat()
        };
        let mut decoder =
            ReedSolomonDecoder::new(self.originals, DEVICES - self.originals, stripes.len() * SYMBOL_SIZE)
                .unwrap();
        for device in (0..DEVICES).filter(|&device| !is_unreadable[device]) {
            match device.checked_sub(self.originals) {
                None => decoder.add_original_shard(device, shard(device)).unwrap(),
                Some(index) => decoder.add_recovery_shard(index, shard(device)).unwrap(),
            }
        }
        match decoder.decode() {
            Err(Error::NotEnoughShards { .. }) => false,
            decoded => {
                decoded.unwrap().restored_original_iter().all(|(device, bytes)| bytes == shard(device))
            }
        }
    }
}

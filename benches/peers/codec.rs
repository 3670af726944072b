//! Encoding and decoding in memory, beside reed-solomon-simd.

use std::hint::black_box;
use std::sync::Arc;

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::index::sample;
use rand::{RngExt, SeedableRng};
use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};
use tannery::code::{
    CodeSpec, Codeword, Decoder, Encoder, GraphKind, InstructionSet, LocalRead, Plane, Sharding, StoredCode,
};

use crate::report::{Target, heading, is_selected, medians, row, seconds};
use crate::server::random_bytes;

/// The wide Reed-Solomon code: original shards, recovery shards, and bytes in a shard.
const WIDE: (usize, usize, usize) = (30_625, 32_768, 1024);

/// What the service uses for long messages.
const SYMBOL_SIZE: usize = 128;

/// Every encoder works through this much, so that none finds its input in the cache.
pub const SOURCE_BYTES: usize = 200 << 20;

const TURNS: usize = 11;

const DEVICES: usize = 16;

/// The original shards of the narrow Reed-Solomon code that also survives 9 lost devices of 16.
const NARROW_ORIGINALS: usize = 7;

fn code(graph: GraphKind, vertices: usize) -> Arc<StoredCode> {
    StoredCode::get(CodeSpec { graph, vertices, ..CodeSpec::default() }).unwrap()
}

/// Message bytes a second, in GB/s, when `encode` takes pieces of `size` from the source.
fn throughput(source: &[u8], size: usize, encode: impl FnMut(&[u8])) -> f64 {
    (source.len() / size * size) as f64 / seconds(|| source.chunks_exact(size).for_each(encode)) / 1e9
}

/// Like the peer, it is lent a message and leaves the parity in its own memory.
pub fn tannery(source: &[u8], code: Arc<StoredCode>, symbol_size: usize) -> impl FnMut() -> f64 + Send {
    let (size, mut encoder) = (code.dimension() * symbol_size, Encoder::new(code));
    move || throughput(source, size, |message| _ = black_box(encoder.encode(message).unwrap()))
}

pub fn sparse(source: &[u8], vertices: usize) -> impl FnMut() -> f64 + Send {
    tannery(source, code(GraphKind::Ramanujan, vertices), SYMBOL_SIZE)
}

fn reed_solomon(source: &[u8], (originals, recoveries, shard): (usize, usize, usize)) -> impl FnMut() -> f64 {
    let mut encoder = ReedSolomonEncoder::new(originals, recoveries, shard).unwrap();
    move || {
        throughput(source, originals * shard, |message| {
            message.chunks(shard).for_each(|shard| encoder.add_original_shard(shard).unwrap());
            black_box(encoder.encode().unwrap());
        })
    }
}

pub fn run() {
    let source = random_bytes(SOURCE_BYTES, 1);
    let source = &source[source.as_ptr().align_offset(64)..];
    heading();
    let widest = InstructionSet::current();
    for set in InstructionSet::ALL {
        match set.force() {
            Ok(()) => encoding(source, set),
            Err(cause) => println!("| Encode, {set}: {cause} | | | | |"),
        }
    }
    widest.force().unwrap();
    scaling(source);
    decoding(&source[..WIDE.0 * WIDE.2]);
    lost_devices(source);
}

/// The peer uses AVX2 wherever the processor has it, whatever Tannery is held to.
fn encoding(source: &[u8], set: InstructionSet) {
    let (sparse_target, complete_target) = match set {
        InstructionSet::Avx512 => (Target::AtLeast(2.0), Target::AtLeast(1.0)),
        InstructionSet::Avx2 => (Target::AtLeast(1.5), Target::AtLeast(1.0)),
        _ => (Target::None, Target::None),
    };
    let name = format!("Encode, {set}, n = 1,024, against the wide Reed-Solomon");
    if is_selected(&name) {
        let rates = medians(TURNS, [&mut sparse(source, 1024), &mut reed_solomon(source, WIDE)]);
        row(&name, rates, "GB/s", sparse_target);
    }

    let name = format!("Encode, {set}, `graph=complete`, against Reed-Solomon 8+9");
    if is_selected(&name) {
        let mut complete = tannery(source, code(GraphKind::Complete, 255), SYMBOL_SIZE);
        let [mut small, mut medium, mut large] =
            [1 << 10, 16 << 10, 256 << 10].map(|shard| reed_solomon(source, (8, 9, shard)));
        let [ours, narrow @ ..] = medians(TURNS, [&mut complete, &mut small, &mut medium, &mut large]);
        row(&name, [ours, narrow.into_iter().fold(0.0, f64::max)], "GB/s", complete_target);
    }

    let name = format!("Encode, {set}, `ag32` against `ag16`");
    if is_selected(&name) && set != InstructionSet::Portable {
        let ag32 = StoredCode::get(CodeSpec { inner: Plane::Ag32, ..CodeSpec::default() }).unwrap();
        let rates = medians(TURNS, [&mut tannery(source, ag32, SYMBOL_SIZE), &mut sparse(source, 1024)]);
        row(&name, rates, "GB/s", Target::AtLeast(0.5));
    }
}

fn scaling(source: &[u8]) {
    let name = "Encode on two threads, against one";
    if is_selected(name) {
        let mut pair = [sparse(source, 1024), sparse(source, 1024)];
        let mut two_threads = || {
            let rates = std::thread::scope(|scope| {
                pair.each_mut().map(|one| scope.spawn(one)).map(|one| one.join().unwrap())
            });
            2.0 * rates[0].min(rates[1])
        };
        row(
            name,
            medians(TURNS, [&mut two_threads, &mut sparse(source, 1024)]),
            "GB/s",
            Target::AtLeast(1.7),
        );
    }

    let name = "Encode time, n = 4,096 against n = 256";
    if is_selected(name) {
        let mut as_large = tannery(source, code(GraphKind::Ramanujan, 256), 16 * SYMBOL_SIZE);
        let rates = medians(TURNS, [&mut sparse(source, 4096), &mut sparse(source, 256), &mut as_large]);
        let [large, small, as_large] = rates.map(|rate| 1.0 / rate);
        row(name, [large, small], "ns/B", Target::AtMost(1.6));
        let name = "The same with codewords of one size: 2 KiB symbols at n = 256";
        row(name, [large, as_large], "ns/B", Target::None);
    }
}

fn decoding(message: &[u8]) {
    let names =
        ["Recover one corrupted symbol, `adaptive`, default code", "Decode a whole codeword at 25% erasures"];
    if !names.into_iter().any(is_selected) {
        return;
    }
    let (originals, recoveries, shard) = WIDE;
    let recovery = reed_solomon_simd::encode(originals, recoveries, message.chunks(shard)).unwrap();
    let mut decoder = ReedSolomonDecoder::new(originals, recoveries, shard).unwrap();
    let mut wide_seconds = |is_lost: &dyn Fn(usize) -> bool| {
        seconds(|| {
            let shards = message.chunks(shard).chain(recovery.iter().map(Vec::as_slice)).enumerate();
            add_shards(&mut decoder, originals, shards.filter(|&(index, _)| !is_lost(index)));
            let result = decoder.decode().unwrap();
            let (index, restored) = result.restored_original_iter().next().unwrap();
            assert!(restored == &message[index * shard..][..shard]);
        })
    };
    let encoded =
        |code: Arc<StoredCode>, size: usize| code.encode(&message[..code.dimension() * size], size).unwrap();
    let mut default = encoded(code(GraphKind::Ramanujan, 1024), SYMBOL_SIZE);
    let mut same_shape = encoded(code(GraphKind::Complete, 255), shard);
    let [ours, ours_same_shape, wide] = medians(
        TURNS,
        [
            &mut || recoveries_per_second(&mut default),
            &mut || recoveries_per_second(&mut same_shape),
            &mut || 1.0 / wide_seconds(&|index| index == 7),
        ],
    );
    row(names[0], [ours, wide], "/s", Target::AtLeast(2000.0));
    row("The same with the peer's 30,625 symbols of 1 KiB", [ours_same_shape, wide], "/s", Target::None);

    let mut random = Xoshiro256PlusPlus::seed_from_u64(2);
    let lost: Vec<bool> = (0..default.code().length()).map(|_| random.random_bool(0.25)).collect();
    let mut whole = || {
        (0..lost.len()).filter(|&position| lost[position]).for_each(|position| default.erase(position));
        let time = seconds(|| assert!(default.decode()));
        assert!(message.starts_with(default.message()));
        default.message().len() as f64 / time / 1e9
    };
    let rates =
        medians(TURNS, [&mut whole, &mut || message.len() as f64 / wide_seconds(&|index| lost[index]) / 1e9]);
    row(names[1], rates, "GB/s", Target::AtLeast(1.0));
}

fn recoveries_per_second(codeword: &mut Codeword) -> f64 {
    const READS: usize = 2000;
    let code = codeword.code().clone();
    let recover = |_| {
        let position = rand::random_range(0..code.length());
        codeword.symbol_mut(position)[0] ^= 1;
        let reading =
            LocalRead::new(Decoder::Adaptive).run(code.tanner(), &mut &*codeword, position).unwrap();
        codeword.symbol_mut(position)[0] ^= 1;
        assert_eq!(reading.value.as_deref().ok(), codeword.symbol(position));
    };
    READS as f64 / seconds(|| (0..READS).for_each(recover))
}

/// Both sides restore a message of about 12 MB. Tannery's time includes its test of the result.
fn lost_devices(source: &[u8]) {
    let code = code(GraphKind::Ramanujan, 1024);
    let (message, sharding) =
        (&source[..code.dimension() * SYMBOL_SIZE], Sharding::new(code.clone(), DEVICES).unwrap());
    let mut codeword = code.encode(message, SYMBOL_SIZE).unwrap();
    for count in [1, 5, 9] {
        let name = format!("Decode with {count} of 16 devices lost, against Reed-Solomon 7+9");
        if !is_selected(&name) {
            continue;
        }
        let draw = || sample(&mut rand::rng(), DEVICES, count).into_vec();
        let mut ours = || {
            let lost = draw();
            codeword.encode();
            let positions = (0..code.length()).filter(|&position| lost.contains(&sharding.shard(position)));
            positions.for_each(|position| codeword.erase(position));
            let time =
                seconds(|| assert!(sharding.restore(&mut codeword, 0, &|found| found == message).unwrap()));
            message.len() as f64 / time / 1e9
        };
        let [mut small, mut large] = [(16 << 10, 112), (112 << 10, 16)].map(|(shard, stripes)| {
            let mut decode = narrow_decoder(&source[..stripes * NARROW_ORIGINALS * shard], shard);
            move || decode(&draw())
        });
        let [ours, small, large] = medians(3 * TURNS, [&mut ours, &mut small, &mut large]);
        row(&name, [ours, small.max(large)], "GB/s", Target::None);
        if count == 9 {
            let mut encoder = sparse(source, 1024);
            let [encoding] = medians(5, [&mut encoder]);
            row("The same, against Tannery's encoding", [ours, encoding], "GB/s", Target::AtLeast(0.5));
        }
    }
}

/// The peer's rate without some devices. Stripes rotate over the devices, and one that has lost only
/// recovery shards costs nothing.
fn narrow_decoder(message: &[u8], shard: usize) -> impl FnMut(&[usize]) -> f64 {
    let recoveries = DEVICES - NARROW_ORIGINALS;
    let encode = |stripe: &[u8]| {
        reed_solomon_simd::encode(NARROW_ORIGINALS, recoveries, stripe.chunks(shard)).unwrap()
    };
    let recovery: Vec<Vec<Vec<u8>>> = message.chunks(NARROW_ORIGINALS * shard).map(encode).collect();
    let mut decoder = ReedSolomonDecoder::new(NARROW_ORIGINALS, recoveries, shard).unwrap();
    move |lost| {
        let time = seconds(|| {
            for (number, stripe) in message.chunks(NARROW_ORIGINALS * shard).enumerate() {
                let is_lost = |index: usize| lost.contains(&((number + index) % DEVICES));
                if !(0..NARROW_ORIGINALS).any(is_lost) {
                    continue;
                }
                let shards =
                    stripe.chunks(shard).chain(recovery[number].iter().map(Vec::as_slice)).enumerate();
                add_shards(&mut decoder, NARROW_ORIGINALS, shards.filter(|&(index, _)| !is_lost(index)));
                for (index, restored) in decoder.decode().unwrap().restored_original_iter() {
                    assert!(restored == &stripe[index * shard..][..shard]);
                }
            }
        });
        message.len() as f64 / time / 1e9
    }
}

/// Gives the peer only as many shards as it needs. The originals are numbered first.
fn add_shards<'a>(
    decoder: &mut ReedSolomonDecoder,
    originals: usize,
    shards: impl Iterator<Item = (usize, &'a [u8])>,
) {
    for (index, bytes) in shards.take(originals) {
        match index.checked_sub(originals) {
            None => decoder.add_original_shard(index, bytes).unwrap(),
            Some(index) => decoder.add_recovery_shard(index, bytes).unwrap(),
        }
    }
}

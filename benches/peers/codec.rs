//! Encoding and decoding in memory, beside reed-solomon-simd.

use std::hint::black_box;
use std::sync::Arc;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};
use tannery::code::{CodeSpec, Codeword, Decoder, Encoder, GraphKind, LocalRead, StoredCode};

use crate::report::{Target, heading, medians, row, seconds};
use crate::server::random_bytes;

/// The wide Reed-Solomon code: original shards, recovery shards, and bytes in a shard.
const WIDE: (usize, usize, usize) = (30_625, 32_768, 1024);

/// What the service uses for long messages.
const SYMBOL_SIZE: usize = 128;

/// Every encoder works through this much, so that none finds its input in the cache.
const SOURCE_BYTES: usize = 200 << 20;

const TURNS: usize = 15;

fn code(graph: GraphKind, vertices: usize) -> Arc<StoredCode> {
    StoredCode::get(CodeSpec { graph, vertices, ..CodeSpec::default() }).unwrap()
}

/// Message bytes a second, in GB/s, when `encode` takes pieces of `size` from the source.
fn throughput(source: &[u8], size: usize, encode: impl FnMut(&[u8])) -> f64 {
    (source.len() / size * size) as f64 / seconds(|| source.chunks_exact(size).for_each(encode)) / 1e9
}

/// Like the peer, it is lent a message and leaves the parity in its own memory.
fn tannery(
    source: &[u8],
    graph: GraphKind,
    vertices: usize,
    symbol_size: usize,
) -> impl FnMut() -> f64 + Send {
    let code = code(graph, vertices);
    let (size, mut encoder) = (code.dimension() * symbol_size, Encoder::new(code));
    move || throughput(source, size, |message| _ = black_box(encoder.encode(message).unwrap()))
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
    encoding(source);
    decoding(&source[..WIDE.0 * WIDE.2]);
}

fn encoding(source: &[u8]) {
    let sparse = |vertices| tannery(source, GraphKind::Ramanujan, vertices, SYMBOL_SIZE);
    let mut pair = [sparse(1024), sparse(1024)];
    let mut two_threads = || {
        let rates = std::thread::scope(|scope| {
            pair.each_mut().map(|one| scope.spawn(one)).map(|one| one.join().unwrap())
        });
        2.0 * rates[0].min(rates[1])
    };
    let [one, two, wide] =
        medians(TURNS, [&mut sparse(1024), &mut two_threads, &mut reed_solomon(source, WIDE)]);
    row("Encode, n = 1,024, against the wide Reed-Solomon", [one, wide], "GB/s", Target::AtLeast(1.5));
    row("Encode on two threads, against one", [two, one], "GB/s", Target::AtLeast(1.7));

    let mut complete = tannery(source, GraphKind::Complete, 255, SYMBOL_SIZE);
    let [mut small, mut medium, mut large] =
        [1 << 10, 16 << 10, 256 << 10].map(|shard| reed_solomon(source, (8, 9, shard)));
    let [ours, narrow @ ..] = medians(TURNS, [&mut complete, &mut small, &mut medium, &mut large]);
    let fastest = narrow.into_iter().fold(0.0, f64::max);
    row("Encode, `graph=complete`, against Reed-Solomon 8+9", [ours, fastest], "GB/s", Target::AtLeast(1.0));

    let (mut large, mut small) = (sparse(4096), sparse(256));
    let mut as_large = tannery(source, GraphKind::Ramanujan, 256, 16 * SYMBOL_SIZE);
    let [large, small, as_large] =
        medians(TURNS, [&mut large, &mut small, &mut as_large]).map(|rate| 1.0 / rate);
    row("Encode time, n = 4,096 against n = 256", [large, small], "ns/B", Target::AtMost(1.6));
    row(
        "The same with codewords of one size: 2 KiB symbols at n = 256",
        [large, as_large],
        "ns/B",
        Target::None,
    );
}

fn decoding(message: &[u8]) {
    let (originals, recoveries, shard) = WIDE;
    let recovery = reed_solomon_simd::encode(originals, recoveries, message.chunks(shard)).unwrap();
    let mut decoder = ReedSolomonDecoder::new(originals, recoveries, shard).unwrap();
    // The peer is given only as many shards as it needs.
    let mut wide_seconds = |is_lost: &dyn Fn(usize) -> bool| {
        seconds(|| {
            let shards = message.chunks(shard).chain(recovery.iter().map(Vec::as_slice)).enumerate();
            for (index, bytes) in shards.filter(|&(index, _)| !is_lost(index)).take(originals) {
                match index.checked_sub(originals) {
                    None => decoder.add_original_shard(index, bytes).unwrap(),
                    Some(index) => decoder.add_recovery_shard(index, bytes).unwrap(),
                }
            }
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
    row(
        "Recover one corrupted symbol, `adaptive`, default code",
        [ours, wide],
        "/s",
        Target::AtLeast(2000.0),
    );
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
    row("Decode a whole codeword at 25% erasures", rates, "GB/s", Target::AtLeast(1.0));
}

fn recoveries_per_second(word: &mut Codeword) -> f64 {
    const READS: usize = 2000;
    let code = word.code().clone();
    let recover = |_| {
        let position = rand::random_range(0..code.length());
        word.symbol_mut(position)[0] ^= 1;
        let reading = LocalRead::new(Decoder::Adaptive).run(code.tanner(), &mut &*word, position).unwrap();
        word.symbol_mut(position)[0] ^= 1;
        assert_eq!(reading.value.as_deref().ok(), word.symbol(position));
    };
    READS as f64 / seconds(|| (0..READS).for_each(recover))
}

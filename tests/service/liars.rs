//! Devices that return wrong symbols under valid checksums, written into the real shard files.

use std::fs;
use std::path::Path;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::support::*;

const VERTICES: usize = 32;
const SYMBOL: usize = 64;
const SHAPE: &str = "vertices=32&symbol_size=64";
const SIZE: usize = 95 * VERTICES * SYMBOL;

/// Changes the symbols of a shard of one codeword, each given with its record's number and its
/// slot, and recomputes their checksums as `docs/format.md` describes.
fn falsify(path: &Path, mut change: impl FnMut(usize, usize, &mut [u8])) {
    let mut bytes = fs::read(path).unwrap();
    let seed = xxh3_64(&[&bytes[16..32], &0u64.to_le_bytes()].concat());
    let checksum = |slot: usize, symbol: &[u8]| {
        (xxh3_64_with_seed(symbol, seed.wrapping_add(slot as u64)) as u32).to_le_bytes()
    };
    let mut slots = 0..255 * VERTICES;
    for (number, record) in bytes[32..].chunks_exact_mut(SYMBOL + 4).enumerate() {
        let (symbol, stored) = record.split_at_mut(SYMBOL);
        let Some(slot) = slots.find(|&slot| checksum(slot, symbol) == *stored) else { break };
        change(number, slot, symbol);
        stored.copy_from_slice(&checksum(slot, symbol));
    }
    fs::write(path, bytes).unwrap();
}

#[test]
fn six_liars_and_three_losses_are_read_through_named_and_repaired() {
    let mut server = Server::start(&NO_HEALING);
    server.put(&format!("m?{SHAPE}"), random_bytes(SIZE, 2));
    let other: Vec<_> = (0..16).map(|device| fs::read(server.only_shard(device)).unwrap()).collect();
    let message = random_bytes(SIZE, 1);
    let info = server.put(&format!("m?{SHAPE}"), message.clone());
    server.await_files(16);
    let original = server.snapshot();
    let lie = |kind: &str, device: usize, number: usize, slot: usize, symbol: &mut [u8]| match kind {
        "one bit everywhere" => symbol[5] ^= 4,
        "zeros" => symbol.fill(0),
        "one vertex" => symbol[0] ^= u8::from(slot % VERTICES == 7),
        "one label" => symbol[0] ^= u8::from(number < VERTICES),
        _ => symbol.copy_from_slice(&other[device][32 + number * (SYMBOL + 4)..][..SYMBOL]),
    };
    for (turn, kind) in
        ["one bit everywhere", "zeros", "one vertex", "one label", "another codeword"].into_iter().enumerate()
    {
        for (lying, lost) in [(1, 0), (6, 3)] {
            let chosen: Vec<usize> = (0..lying + lost).map(|step| (turn + 7 * step) % 16).collect();
            let mut liars = chosen[..lying].to_vec();
            liars.sort();
            for &device in &liars {
                falsify(&server.only_shard(device), |number, slot, symbol| {
                    lie(kind, device, number, slot, symbol)
                });
            }
            chosen[lying..].iter().for_each(|&device| fs::remove_file(server.only_shard(device)).unwrap());
            // A server that suspects nobody yet.
            server.restart();
            for index in [7, 1500] {
                let read = server.call(&format!("GET /v1/messages/m/symbols/{index}?seed=1"));
                assert!(
                    read.status == 503 && lying > 1
                        || read.ok()["hex"] == hex::encode(&message[index * SYMBOL..][..SYMBOL])
                );
            }
            assert!(server.range("m", 70_000..74_096) == message[70_000..74_096], "{kind}");
            server.assert_holds("m", &message);
            assert_eq!(server.repair("m")["lying_devices"], json!(liars), "{kind}");
            assert_eq!(server.snapshot(), original, "{kind}");
            let accused: Vec<usize> =
                (0..16).filter(|&device| server.device_report(device)["lies"] != 0).collect();
            assert_eq!(accused, liars, "{kind}");
        }
    }
    server.assert_symbol(&info, &message, 0, "");
}

#[test]
fn later_reads_steer_around_a_liar() {
    let (server, message) = (Server::start(&NO_HEALING), random_bytes(SIZE, 1));
    let info = server.put(&format!("m?{SHAPE}"), message.clone());
    server.simulate([4], json!({"state": "lying"}));
    let wrong_symbols = || {
        let read = |index: usize| {
            server.call(&format!("GET /v1/messages/m/symbols/{index}?decoder=checksum")).ok()["hex"].take()
        };
        (0..95)
            .map(|label| label * VERTICES)
            .filter(|&index| read(index) != hex::encode(&message[index * SYMBOL..][..SYMBOL]))
            .count()
    };
    assert_eq!(wrong_symbols(), 6, "the checksums hold");
    for _ in 0..3 {
        server.assert_holds("m", &message);
    }
    assert_eq!((wrong_symbols(), server.metric("codewords_decoded_total")), (0, 1));
    assert_eq!(server.metric("device_lying{device=\"4\"}"), 1);
    assert_eq!(server.metric("device_errors_total{device=\"4\",kind=\"lie\"}"), 6 * VERTICES);
    assert_eq!(server.device_report(4)["state"], "lying");

    server.simulate([4], json!({}));
    assert_eq!(server.assert_symbol(&info, &message, 0, "decoder=checksum")["queries"], 1);
    server.corrupt("m", json!({"rate": 0.05}));
    assert_eq!(server.repair("m")["lying_devices"], json!([]), "injected faults accuse nobody");
}

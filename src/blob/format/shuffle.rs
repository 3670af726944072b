//! The secret order of a sealed shard's records. Part of the stored format.
//!
//! The message's records and the parity's are shuffled apart, so a healthy read still fetches no parity.

use std::sync::{Arc, LazyLock};

use hashlink::LinkedHashMap;
use parking_lot::Mutex;

use crate::blob::placement::Placement;
use crate::code::StoredCode;

/// The orders that are kept hold this many records in all, at four bytes each.
const KEPT_RECORDS: usize = 4 << 20;

type Secret = [u8; blake3::KEY_LEN];

#[derive(Default)]
struct Recent {
    /// By secret, vertices and shard; the least recently used first.
    orders: LinkedHashMap<(Secret, usize, usize), Arc<[u32]>>,
    records: usize,
}

static RECENT: LazyLock<Mutex<Recent>> = LazyLock::new(Mutex::default);

pub fn if_known(secret: Secret, code: &StoredCode, shard: usize) -> Option<Arc<[u32]>> {
    RECENT.lock().orders.to_back(&(secret, code.spec().vertices, shard)).cloned()
}

pub fn get(secret: Secret, code: &StoredCode, placement: &Placement, shard: usize) -> Arc<[u32]> {
    if let Some(order) = if_known(secret, code, shard) {
        return order;
    }
    let (vertices, in_message) =
        (code.spec().vertices, placement.records_within(shard, &(0..code.dimension())).end);
    let mut order: Vec<u32> = (0..placement.records(shard) as u32).collect();
    let (message, parity) = order.split_at_mut(in_message);
    for (part, records) in [message, parity].into_iter().enumerate() {
        let name = [vertices, shard, part].map(|number| (number as u32).to_le_bytes());
        shuffle(records, blake3::Hasher::new_keyed(&secret).update(name.as_flattened()).finalize_xof());
    }
    let (order, mut recent): (Arc<[u32]>, _) = (order.into(), RECENT.lock());
    if recent.orders.insert((secret, vertices, shard), order.clone()).is_none() {
        recent.records += order.len();
    }
    while recent.records > KEPT_RECORDS
        && let Some((_, oldest)) = recent.orders.pop_front()
    {
        recent.records -= oldest.len();
    }
    order
}

/// Fisher-Yates. A draw has 128 bits, so taking its remainder favours nothing measurably.
fn shuffle(items: &mut [u32], mut stream: blake3::OutputReader) {
    let (mut draws, mut places) = ([[0; 16]; 64], (1..items.len()).rev().peekable());
    while places.peek().is_some() {
        stream.fill(draws.as_flattened_mut());
        for (draw, place) in draws.iter().zip(&mut places) {
            items.swap(place, (u128::from_le_bytes(*draw) % (place as u128 + 1)) as usize);
        }
    }
}

//! The secret order of a sealed shard's records. Part of the stored format.
//!
//! The message's records and the parity's are shuffled apart, so a healthy read still fetches no parity.
//! Each codeword of pages has an order of its own. Otherwise all codewords of one size share theirs.

use std::sync::{Arc, LazyLock};

use hashlink::LinkedHashMap;
use parking_lot::Mutex;

use crate::blob::CodewordSpan;

/// The orders that are kept hold this many records in all, at four bytes each.
const KEPT_RECORDS: usize = 4 << 20;

/// So few pages are shuffled in a few microseconds.
const FEW_PAGES: usize = 512;

type Secret = [u8; blake3::KEY_LEN];

#[derive(Default)]
struct Recent {
    /// By secret, vertices and shard; the least recently used first.
    orders: LinkedHashMap<(Secret, usize, usize), Arc<[u32]>>,
    records: usize,
}

static RECENT: LazyLock<Mutex<Recent>> = LazyLock::new(Mutex::default);

pub fn if_known(secret: Secret, span: &CodewordSpan, shard: usize) -> Option<Arc<[u32]>> {
    match span.is_paged {
        true => (span.records_in(shard) <= FEW_PAGES).then(|| make(secret, span, shard)),
        false => RECENT.lock().orders.to_back(&(secret, span.code.spec().vertices, shard)).cloned(),
    }
}

pub fn get(secret: Secret, span: &CodewordSpan, shard: usize) -> Arc<[u32]> {
    if span.is_paged {
        return make(secret, span, shard);
    }
    if let Some(order) = if_known(secret, span, shard) {
        return order;
    }
    let (order, vertices) = (make(secret, span, shard), span.code.spec().vertices);
    let mut recent = RECENT.lock();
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

fn make(secret: Secret, span: &CodewordSpan, shard: usize) -> Arc<[u32]> {
    let mut order: Vec<u32> = (0..span.records_in(shard) as u32).collect();
    let (message, parity) = order.split_at_mut(span.ranks_within(shard, &(0..span.code.dimension())).end);
    let first_word = if span.is_paged { span.number } else { span.code.spec().vertices };
    for (part, records) in [message, parity].into_iter().enumerate().filter(|(_, part)| part.len() > 1) {
        let name = [first_word, shard, part].map(|number| (number as u32).to_le_bytes());
        let stream = blake3::Hasher::new_keyed(&secret).update(name.as_flattened()).finalize_xof();
        // A draw has so many bits that taking its remainder favours nothing measurably.
        match span.is_paged {
            true => {
                shuffle(records, stream, |draw, count| (u64::from_le_bytes(draw) % count as u64) as usize)
            }
            false => {
                shuffle(records, stream, |draw, count| (u128::from_le_bytes(draw) % count as u128) as usize)
            }
        }
    }
    order.into()
}

/// Fisher-Yates.
fn shuffle<const DRAW_BYTES: usize>(
    items: &mut [u32],
    mut stream: blake3::OutputReader,
    remainder: impl Fn([u8; DRAW_BYTES], usize) -> usize,
) {
    let (mut draws, mut places) = ([[0; DRAW_BYTES]; 64], (1..items.len()).rev());
    while places.len() > 0 {
        let draws = &mut draws[..places.len().min(64)];
        stream.fill(draws.as_flattened_mut());
        for (draw, place) in draws.iter().zip(&mut places) {
            items.swap(place, remainder(*draw, place + 1));
        }
    }
}

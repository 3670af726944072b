//! Decoding a whole codeword: vertex by vertex, the two sides in turn, until nothing changes.

use super::vertex::{Verdict, VertexDecoder};
use crate::code::{Codeword, Side, Vertex};

/// Beyond its tolerance the decoder can chase its own mistakes; within it a few sweeps suffice.
const MAX_SWEEPS: usize = 24;

/// The symbols of a left vertex share a cache set, so only a few can be prefetched at a time.
const PREFETCH_DISTANCE: usize = 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    /// An edge has changed since the vertex was last decoded.
    Stale,
    /// Its erasures can be filled, but no check is left over to confirm them.
    Unconfirmed,
    Stuck,
    Valid,
}

/// Returns whether every vertex ends up holding an inner codeword.
pub(in crate::code) fn decode(codeword: &mut Codeword, is_wanted: &dyn Fn() -> bool) -> bool {
    let code = codeword.code().clone();
    let graph = code.tanner().graph();
    let mut decoder = VertexDecoder::new(code.lines(), codeword.symbol_size());
    let mut states = Side::BOTH.map(|_| vec![State::Stale; graph.vertices()]);
    let mut slots = Vec::new();
    for _ in 0..MAX_SWEEPS {
        // An unconfirmed fill would turn one error into many, so it is the last resort.
        let Some(due) = [State::Stale, State::Unconfirmed]
            .into_iter()
            .find(|state| states.iter().any(|side| side.contains(state)))
        else {
            break;
        };
        for side in Side::BOTH {
            for index in 0..graph.vertices() {
                if ![due, State::Stale].contains(&states[side as usize][index]) {
                    continue;
                }
                if !is_wanted() {
                    return false;
                }
                let vertex = Vertex { side, index };
                code.list_slots(vertex, &mut slots);
                load(&mut decoder, codeword, &slots);
                states[side as usize][index] = match decoder.decode() {
                    Verdict::Contradiction => State::Stuck,
                    Verdict::Consistent { confirmations: 0, .. } if due == State::Stale => State::Unconfirmed,
                    Verdict::Consistent { .. } => {
                        for (turn, &point) in decoder.corrected().iter().enumerate() {
                            if let Some(&ahead) = decoder.corrected().get(turn + PREFETCH_DISTANCE) {
                                codeword.prefetch_slot(slots[ahead]);
                            }
                            codeword.set_slot(slots[point], decoder.symbol(point));
                            states[side.other() as usize][graph.follow(vertex, point).0] = State::Stale;
                        }
                        if decoder.is_complete() { State::Valid } else { State::Stuck }
                    }
                };
            }
        }
    }
    states.iter().flatten().all(|&state| state == State::Valid)
}

fn load(decoder: &mut VertexDecoder, codeword: &Codeword, slots: &[usize]) {
    slots.iter().take(PREFETCH_DISTANCE).for_each(|&slot| codeword.prefetch_slot(slot));
    for (point, &slot) in slots.iter().enumerate() {
        if let Some(&ahead) = slots.get(point + PREFETCH_DISTANCE) {
            codeword.prefetch_slot(ahead);
        }
        decoder.load(point, codeword.slot(slot));
    }
}

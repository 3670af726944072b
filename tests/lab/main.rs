//! The paper's constructions and claims, through the public library and `tannery lab`.

#[cfg(feature = "service")]
mod command;
mod constructions;
mod correction;
mod ranges;
mod theory;

use std::sync::Arc;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, RngExt, SeedableRng};
use tannery::code::graph::Explicit;
use tannery::code::inner::{AffineCode, MultiplicityCode};
use tannery::code::{EliminationEncoder, InnerCode, Letter, TannerCode, Word};

fn seeded() -> Xoshiro256PlusPlus {
    Xoshiro256PlusPlus::seed_from_u64(0)
}

fn affine(r: usize, m: usize, h: usize) -> Arc<dyn InnerCode> {
    Arc::new(AffineCode::new(r, m, h).unwrap())
}

fn multiplicity(m: usize, s: usize, q: usize) -> Arc<dyn InnerCode> {
    Arc::new(MultiplicityCode::new(m, s, q).unwrap())
}

fn on_random_graph(inner: Arc<dyn InnerCode>, vertices: usize) -> TannerCode {
    let graph = Explicit::random(vertices, inner.length(), 0).unwrap();
    TannerCode::new(inner, Arc::new(graph)).unwrap()
}

/// Encodes a random message in each of two planes, and checks that the encoding is systematic.
fn two_codewords(code: &TannerCode, random: &mut impl Rng) -> Word {
    let (encoder, alphabet) = (EliminationEncoder::new(code).unwrap(), code.inner().alphabet());
    assert!(encoder.dimension() > 0);
    let messages: [Vec<Letter>; 2] = std::array::from_fn(|_| {
        (0..encoder.dimension()).map(|_| random.random_range(0..alphabet.prime() as Letter)).collect()
    });
    let word = encoder.encode(&messages).unwrap();
    for (plane, message) in messages.into_iter().enumerate() {
        let digit = |column: usize| {
            alphabet
                .split(word.letter(column / alphabet.digits(), plane))
                .nth(column % alphabet.digits())
                .unwrap()
        };
        assert!(encoder.message_columns().map(digit).eq(message.into_iter().map(usize::from)));
    }
    word
}

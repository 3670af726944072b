//! Plugs an inner code and a graph of one's own into the encoder, the theory and Algorithms 1 to 3.
//!
//! Run it with `cargo run --example own_code`.

use std::sync::Arc;

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::{SliceRandom, index};
use rand::{Rng, RngExt, SeedableRng};
use tannery::code::decode::paper::Depths;
use tannery::code::graph::measure_lambda;
use tannery::code::inner::{ParityCheck, Term, Weight};
use tannery::code::theory::Parameters;
use tannery::code::{
    Alphabet, CodeError, Decoder, EliminationEncoder, Graph, InnerCode, Letter, LocalRead, Side, TannerCode,
    Vertex,
};

const SIDE: usize = 5;

/// Square grids in which every row and every column sums to zero.
#[derive(Debug)]
struct Grid(Alphabet);

fn row(point: usize) -> Vec<usize> {
    (0..SIDE).map(|step| point / SIDE * SIDE + step).collect()
}

fn column(point: usize) -> Vec<usize> {
    (0..SIDE).map(|step| step * SIDE + point % SIDE).collect()
}

impl InnerCode for Grid {
    fn name(&self) -> String {
        "grid".into()
    }

    fn alphabet(&self) -> Alphabet {
        self.0
    }

    fn length(&self) -> usize {
        SIDE * SIDE
    }

    fn distance(&self) -> usize {
        4
    }

    fn queries(&self) -> usize {
        SIDE - 1
    }

    fn smoothness(&self) -> usize {
        2 * (SIDE - 1)
    }

    fn parity_checks(&self) -> Vec<ParityCheck> {
        let lines = (0..SIDE).flat_map(|step| [row(step * SIDE), column(step)]);
        lines.map(|line| line.into_iter().map(|point| (point, 1)).collect()).collect()
    }

    /// A point is minus the sum of the rest of its row, or of its column.
    fn reconstruction(&self, point: usize, random: &mut dyn Rng) -> Vec<Term> {
        let mut others = if random.random() { row(point) } else { column(point) };
        others.retain(|&other| other != point);
        others.shuffle(random);
        let minus = Weight::new(self.0, |letter| self.0.negate(letter));
        others.into_iter().map(|point| Term { point, weight: minus.clone() }).collect()
    }
}

/// Edge `x` joins left vertex `v` to right vertex `v + x³`, modulo the number of vertices.
#[derive(Debug)]
struct Cubes(usize);

impl Graph for Cubes {
    fn name(&self) -> String {
        "cubes".into()
    }

    fn vertices(&self) -> usize {
        self.0
    }

    fn degree(&self) -> usize {
        SIDE * SIDE
    }

    fn lambda(&self) -> f64 {
        measure_lambda(self)
    }

    fn follow(&self, from: Vertex, label: usize) -> (usize, usize) {
        let step = label.pow(3) % self.0;
        let step = if from.side == Side::Left { step } else { self.0 - step };
        ((from.index + step) % self.0, label)
    }
}

fn main() -> Result<(), CodeError> {
    let alphabet = Alphabet::new(5, 1)?;
    let code = TannerCode::new(Arc::new(Grid(alphabet)), Arc::new(Cubes(101)))?;
    let (encoder, parameters) = (EliminationEncoder::new(&code)?, Parameters::of(&code)?);
    println!("N = {}, K = {}, λ = {:.3}", code.length(), encoder.dimension(), parameters.lambda);
    println!("rate {:.3}; Theorem 4 promises {:.3}", encoder.rate(), parameters.rate_bound().value);
    for failure in parameters.local_correction(0.25, 1.0)?.failures {
        println!("Theorem 5 does not apply: {failure}");
    }

    let mut random = Xoshiro256PlusPlus::seed_from_u64(0);
    let message: Vec<Letter> = (0..encoder.dimension()).map(|_| random.random_range(0..5)).collect();
    let sent = encoder.encode(&[message])?;
    let mut received = sent.clone();
    let errors = index::sample(&mut random, code.length(), code.length() / 100);
    for position in errors.iter() {
        received.set_letter(position, 0, alphabet.add(sent.letter(position, 0), 1));
    }

    let (mut corrected, mut most_queries) = (0, 0);
    for position in errors.iter() {
        let mut read = LocalRead::new(Decoder::Paper(Depths { l1: 1, l2: 2 }));
        read.seed = random.random();
        let reading = read.run(&code, &mut &received, position)?;
        corrected += usize::from(reading.value.as_deref() == Ok(sent.symbol(position)));
        most_queries = most_queries.max(reading.positions.len());
    }
    println!("corrected {corrected} of {} errors, with at most {most_queries} queries each", errors.len());
    Ok(())
}

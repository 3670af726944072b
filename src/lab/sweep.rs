//! Many local reads, over decoders, patterns, rates and sizes.

use anyhow::{Result, ensure};
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use serde::Serialize;

use super::Progress;
use super::construction::{Construction, Sent};
use super::faults::{Pattern, Received};
use crate::code::pinned::PinnedRandom;
use crate::code::{Decoder, LocalRead, Refusal, SymbolSource, Symbols, TannerCode, VertexHashes};

const MAX_POINTS: usize = 2000;

/// The two-sided 95% quantile of the normal distribution.
const Z: f64 = 1.959_963_984_540_054;

#[derive(Debug)]
pub struct Sweep {
    pub codes: Vec<Construction>,
    /// Each with its name in the output.
    pub decoders: Vec<(String, Decoder)>,
    pub patterns: Vec<Pattern>,
    pub rates: Vec<f64>,
    pub trials: usize,
    pub symbol_size: usize,
    pub max_queries: usize,
    pub seed: u64,
}

/// One row of the output. Outcomes are counts, each with the 95% interval of its probability.
#[derive(Debug, Clone, Default, Serialize)]
pub struct Point {
    pub inner: String,
    pub graph: String,
    pub vertices: usize,
    pub length: usize,
    pub symbol_size: usize,
    pub decoder: String,
    pub l1: Option<usize>,
    pub l2: Option<usize>,
    pub pattern: String,
    pub rate: f64,
    /// The mean number of errors aimed at the position read.
    pub aimed_errors: f64,
    pub trials: usize,
    pub right: usize,
    pub wrong: usize,
    pub refused: usize,
    /// The refusals that were for want of budget.
    pub over_budget: usize,
    pub right_low: f64,
    pub right_high: f64,
    pub wrong_low: f64,
    pub wrong_high: f64,
    pub refused_low: f64,
    pub refused_high: f64,
    pub mean_queries: f64,
    pub max_queries: usize,
    pub seed: u64,
}

impl Sweep {
    /// Finds what would make [`Self::run`] fail, before any long work.
    pub fn check(&self) -> Result<()> {
        let points = self.codes.len().saturating_mul(self.points_per_code());
        ensure!(points <= MAX_POINTS, "the sweep has {points} combinations, but the limit is {MAX_POINTS}");
        for code in self.codes.iter().map(Construction::tanner) {
            for &(_, decoder) in &self.decoders {
                // A read without a budget checks its settings and fetches nothing. There are no hashes
                // yet, but `verified` asks no more of a code than `checksum` does.
                let decoder = if decoder == Decoder::Verified { Decoder::Checksum } else { decoder };
                LocalRead { max_queries: 0, ..LocalRead::new(decoder) }.run(code, &mut Nothing, 0)?;
            }
            self.patterns.iter().try_for_each(|pattern| pattern.aim(code, 0, self.seed).map(drop))?;
        }
        Ok(())
    }

    pub fn run(&self, progress: &dyn Progress) -> Result<Vec<Point>> {
        let mut points = Vec::new();
        for construction in &self.codes {
            let mut random = Xoshiro256PlusPlus::seed_from_u64(self.seed);
            let (code, sent) =
                (construction.tanner(), construction.encode_random(self.symbol_size, &mut random, progress)?);
            let needs_hashes = self.decoders.iter().any(|&(_, decoder)| decoder == Decoder::Verified);
            let hashes = needs_hashes.then(|| sent.hashes(code)).transpose()?;
            let (stage, total) =
                (format!("reads, N = {}", code.length()), self.points_per_code() * self.trials);
            let mut done = 0;
            let mut tick = || {
                done += 1;
                progress.report(&stage, done as f64 / total as f64);
            };
            for (pattern, rate) in
                self.patterns.iter().flat_map(|&pattern| self.rates.iter().map(move |&rate| (pattern, rate)))
            {
                for (name, decoder) in &self.decoders {
                    let counts =
                        self.measure(code, &sent, hashes.as_ref(), *decoder, (pattern, rate), &mut tick)?;
                    points.push(self.describe(construction, name, *decoder, counts));
                }
            }
        }
        Ok(points)
    }

    fn points_per_code(&self) -> usize {
        self.decoders.len().saturating_mul(self.patterns.len()).saturating_mul(self.rates.len())
    }

    /// A trial depends on the seed and its number alone, so all decoders meet the same faults, and a
    /// point does not change with the rest of the sweep.
    fn measure(
        &self,
        code: &TannerCode,
        sent: &Sent,
        hashes: Option<&VertexHashes>,
        decoder: Decoder,
        (pattern, rate): (Pattern, f64),
        tick: &mut dyn FnMut(),
    ) -> Result<Point> {
        let mut point = Point { pattern: pattern.to_string(), rate, ..Point::default() };
        let (mut queries, mut aimed_errors) = (0, 0);
        for trial in 0..self.trials {
            let mut random = PinnedRandom::keyed(&[self.seed, trial as u64]);
            let target = random.below(code.length());
            let aimed = pattern.aim(code, target, random.draw())?;
            let mut received = Received {
                sent,
                alphabet: code.inner().alphabet(),
                pattern,
                rate,
                aimed,
                seed: random.draw(),
            };
            let read =
                LocalRead { max_queries: self.max_queries, seed: random.draw(), ..LocalRead::new(decoder) };
            let reading = read.run_with(code, hashes, &mut received, target)?;
            match &reading.value {
                Ok(value) if value == sent.symbol(target) => point.right += 1,
                Ok(_) => point.wrong += 1,
                Err(_) => point.refused += 1,
            }
            point.over_budget += usize::from(reading.value == Err(Refusal::Budget));
            point.max_queries = point.max_queries.max(reading.positions.len());
            queries += reading.positions.len();
            aimed_errors += received.aimed.len();
            tick();
        }
        let mean = |total: usize| total as f64 / self.trials as f64;
        Ok(Point { mean_queries: mean(queries), aimed_errors: mean(aimed_errors), ..point })
    }

    fn describe(&self, construction: &Construction, name: &str, decoder: Decoder, counts: Point) -> Point {
        let code = construction.tanner();
        let depths = if let Decoder::Paper(depths) = decoder { Some(depths) } else { None };
        let [(right_low, right_high), (wrong_low, wrong_high), (refused_low, refused_high)] =
            [counts.right, counts.wrong, counts.refused].map(|count| wilson_interval(count, self.trials));
        Point {
            inner: code.inner().name(),
            graph: construction.graph_name(),
            vertices: code.graph().vertices(),
            length: code.length(),
            symbol_size: self.symbol_size,
            decoder: name.to_owned(),
            l1: depths.map(|depths| depths.l1),
            l2: depths.map(|depths| depths.l2),
            trials: self.trials,
            right_low,
            right_high,
            wrong_low,
            wrong_high,
            refused_low,
            refused_high,
            seed: self.seed,
            ..counts
        }
    }
}

/// A source for reads that fetch nothing.
struct Nothing;

impl SymbolSource for Nothing {
    fn symbol_size(&self) -> usize {
        1
    }

    fn fetch(&mut self, _: &[usize], _: &mut Symbols) {}
}

/// Wilson's score interval, which stays honest at counts of none and all. Rounded outwards.
fn wilson_interval(count: usize, trials: usize) -> (f64, f64) {
    let bound = |count: usize| {
        let (count, trials) = (count as f64, trials as f64);
        let spread = Z * (count * (trials - count) / trials + Z * Z / 4.0).sqrt();
        (1e6 * (count + Z * Z / 2.0 - spread) / (trials + Z * Z)).floor().max(0.0)
    };
    (bound(count) / 1e6, (1e6 - bound(trials - count)) / 1e6)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The ends of the interval are the probabilities from which the count is Z deviations away.
    #[test]
    fn intervals_invert_the_score_test() {
        let (low, high) = wilson_interval(30, 200);
        let score = |chance: f64| (30.0 - 200.0 * chance) / (200.0 * chance * (1.0 - chance)).sqrt();
        assert!((score(low) - Z).abs() < 1e-3 && (score(high) + Z).abs() < 1e-3);
        assert_eq!((wilson_interval(0, 200).0, wilson_interval(200, 200).1), (0.0, 1.0));
    }
}

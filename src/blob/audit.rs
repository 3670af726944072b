//! Vouching for a whole codeword from a random sample of its records. `docs/sealing.md` derives the bound.
//!
//! The sample doubles until it shows that the damage is bearable, or until the last look. Each look
//! may err with a share of the risk, and the shares add up to 2⁻⁴⁰.
//! A codeword with few records is read whole instead, which takes fewer requests and leaves no doubt.

use std::collections::HashMap;
use std::sync::LazyLock;

use rand::{Rng, RngExt};

use super::{CodewordReader, CodewordSpan, Source, Traffic};
use crate::code::Plane;

/// The chance that a codeword passes although its damage is not bearable.
const RISK: f64 = 1.0 / (1u64 << 40) as f64;

/// A codeword of pages is read whole if it has at most this many times the records of a first sample.
const CENSUS_MULTIPLE: usize = 16;

const LOOKS: usize = 6;
/// The bearable damage of an array code with two slopes, with three, and of all stronger codes. `margin.rs` measures these.
const BEARABLE_DAMAGE: [f64; 3] = [0.1, 0.15, 0.2];

#[derive(Debug, Clone, Copy)]
struct Look {
    draws: usize,
    risk: f64,
    /// The most bad draws with which the codeword passes.
    allowed: usize,
}

static PLANS: LazyLock<[[Look; LOOKS]; BEARABLE_DAMAGE.len()]> = LazyLock::new(|| BEARABLE_DAMAGE.map(plan));

/// Half of the risk goes to the first look, which is all that a clean codeword takes.
fn plan(bearable: f64) -> [Look; LOOKS] {
    let first_draws = ((RISK / 2.0).ln() / (1.0 - bearable).ln()).ceil() as usize;
    std::array::from_fn(|number| {
        let draws = first_draws << number;
        let risk = RISK / 2.0 / if number == 0 { 1.0 } else { (LOOKS - 1) as f64 };
        let counts: Vec<usize> = (0..draws).collect();
        let passing = counts.partition_point(|&bad| chance_of_at_most(bad, draws, bearable) <= risk);
        Look { draws, risk, allowed: passing.checked_sub(1).expect("a sample without a bad record passes") }
    })
}

/// A codeword with less than this share of bad records is taken to be recoverable. An array code with
/// one slope has no such share: a few bad records in the wrong places defeat it.
pub fn bearable_damage(inner: Plane) -> Option<f64> {
    strength(inner).map(|strength| BEARABLE_DAMAGE[strength])
}

fn strength(inner: Plane) -> Option<usize> {
    let strongest = BEARABLE_DAMAGE.len() - 1;
    inner.as_array().map_or(Some(strongest), |shape| Some(shape.slopes().checked_sub(2)?.min(strongest)))
}

/// What the sample of one codeword showed.
#[derive(Debug, Clone, Copy)]
pub struct Sample {
    pub is_recoverable: bool,
    /// Distinct records that were bad.
    pub failures: usize,
    /// The share of bad records is below this, but for the risk.
    pub damage_bound: f64,
}

/// Samples a codeword. The draws must be unpredictable, or the devices could keep just those records.
pub fn audit(source: &Source, span: &CodewordSpan) -> (Sample, Traffic) {
    let mut reader = CodewordReader::new(source, span, 0);
    let strength = strength(span.code.spec().inner);
    // A code that can vouch for nothing is sampled all the same, to find damage.
    let looks = &PLANS[strength.unwrap_or(0)];
    let is_short = span.is_paged && span.records() <= CENSUS_MULTIPLE * looks[0].draws;
    let mut test = |records: &[usize], is_bad: &mut [bool]| {
        reader.test_records(
            &Vec::from_iter(records.iter().map(|record| record * span.page)),
            is_short,
            is_bad,
        )
    };
    let sample = match is_short {
        true => census(span.records(), BEARABLE_DAMAGE[strength.unwrap_or(0)], &mut test),
        false => sample(looks, span.records(), &mut rand::rng(), &mut test),
    };
    (Sample { is_recoverable: sample.is_recoverable && strength.is_some(), ..sample }, reader.traffic)
}

/// Reads a few records at random, and returns how many are bad. It vouches for nothing.
pub fn glance(source: &Source, span: &CodewordSpan, count: usize) -> (usize, Traffic) {
    let drawn = rand::seq::index::sample(&mut rand::rng(), span.records(), count.min(span.records()));
    let firsts = Vec::from_iter(drawn.into_iter().map(|record| record * span.page));
    let (mut reader, mut is_bad) = (CodewordReader::new(source, span, 0), vec![true; firsts.len()]);
    reader.test_records(&firsts, false, &mut is_bad);
    (is_bad.into_iter().filter(|&is_bad| is_bad).count(), reader.traffic)
}

fn census(records: usize, bearable: f64, mut read: impl FnMut(&[usize], &mut [bool])) -> Sample {
    let mut is_bad = vec![true; records];
    read(&Vec::from_iter(0..records), &mut is_bad);
    let failures = is_bad.into_iter().filter(|&is_bad| is_bad).count();
    let damage_bound = (1000 * failures / records + 1).min(1000) as f64 / 1000.0;
    Sample { is_recoverable: (failures as f64) < bearable * records as f64, failures, damage_bound }
}

/// Draws with replacement, which makes the count of bad draws binomial, and reads each slot once.
fn sample(
    looks: &[Look; LOOKS],
    length: usize,
    random: &mut impl Rng,
    mut read: impl FnMut(&[usize], &mut [bool]),
) -> Sample {
    let (mut drawn, mut verdicts) = (Vec::new(), HashMap::new());
    let (mut look, mut bad) = (looks[0], 0);
    for &next in looks {
        let new_draws = drawn.len()..next.draws;
        drawn.resize_with(next.draws, || random.random_range(0..length));
        let mut unread = drawn[new_draws].to_vec();
        unread.retain(|&slot| !verdicts.contains_key(&slot) && verdicts.insert(slot, true).is_none());
        let mut is_bad = vec![true; unread.len()];
        read(&unread, &mut is_bad);
        verdicts.extend(unread.into_iter().zip(is_bad));
        (look, bad) = (next, drawn.iter().filter(|slot| verdicts[slot]).count());
        if bad <= look.allowed || bad > looks[LOOKS - 1].allowed {
            break;
        }
    }
    let failures = verdicts.into_values().filter(|&is_bad| is_bad).count();
    Sample { is_recoverable: bad <= look.allowed, failures, damage_bound: damage_bound(bad, look) }
}

/// The least damage at which so few bad draws are less likely than the look's risk, rounded up.
fn damage_bound(bad: usize, look: Look) -> f64 {
    let thousandths: Vec<f64> = (1..1000).map(|count| f64::from(count) / 1000.0).collect();
    let possible =
        thousandths.partition_point(|&damage| chance_of_at_most(bad, look.draws, damage) > look.risk);
    thousandths.get(possible).copied().unwrap_or(1.0)
}

/// The binomial distribution, with each term kept as a logarithm so that none underflows on the way.
fn chance_of_at_most(bad: usize, draws: usize, damage: f64) -> f64 {
    let (mut term, odds) = (draws as f64 * (1.0 - damage).ln(), (damage / (1.0 - damage)).ln());
    let mut sum = term.exp();
    for count in 1..=bad {
        term += ((draws + 1 - count) as f64 / count as f64).ln() + odds;
        sum += term.exp();
    }
    sum
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::rngs::Xoshiro256PlusPlus;

    use super::*;

    /// Follows the distribution of the count of bad draws, one draw at a time, through all looks.
    fn chance_of_passing(looks: &[Look], damage: f64) -> f64 {
        let (mut counts, mut passed) = (vec![1.0], 0.0);
        for look in looks {
            while counts.len() <= look.draws {
                counts.push(0.0);
                for bad in (0..counts.len()).rev() {
                    counts[bad] =
                        counts[bad] * (1.0 - damage) + if bad > 0 { counts[bad - 1] * damage } else { 0.0 };
                }
            }
            passed += counts[..=look.allowed].iter_mut().map(std::mem::take).sum::<f64>();
        }
        passed
    }

    #[test]
    fn the_rule_keeps_its_risk_and_passes_light_damage() {
        assert_eq!(PLANS[2].map(|look| look.allowed), [0, 10, 41, 116, 281, 635]);
        for (looks, bearable) in PLANS.iter().zip(BEARABLE_DAMAGE) {
            for damage in [bearable, bearable + 0.01, 0.5] {
                assert!(chance_of_passing(looks, damage) <= 2f64.powi(-40), "{damage}");
            }
            assert!(chance_of_passing(looks, bearable) > 2f64.powi(-43), "the risk is not wasted");
            assert!(
                chance_of_passing(looks, 0.03) > 1.0 - 1e-12
                    && chance_of_passing(looks, 0.6 * bearable) > 0.999
            );
        }
    }

    #[test]
    fn the_sampler_follows_the_rule_and_reads_no_slot_twice() {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
        for (percent, is_recoverable) in [(0, true), (3, true), (10, true), (20, false), (100, false)] {
            for _ in 0..20 {
                let mut read = std::collections::HashSet::new();
                let found = sample(&PLANS[2], 8000, &mut random, |slots, is_bad| {
                    assert!(slots.iter().all(|&slot| read.insert(slot)));
                    slots.iter().zip(is_bad).for_each(|(slot, is_bad)| *is_bad = slot % 100 < percent);
                });
                assert_eq!(found.is_recoverable, is_recoverable);
                assert_eq!(found.failures, read.iter().filter(|&slot| slot % 100 < percent).count());
                assert!(found.damage_bound >= percent as f64 / 100.0 && (percent > 0 || read.len() <= 128));
                assert_eq!(found.damage_bound <= BEARABLE_DAMAGE[2], is_recoverable);
            }
        }
    }
}

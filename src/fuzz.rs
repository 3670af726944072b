//! Feeding a parser mutations of some good inputs. It is blind to coverage, so each input is only a few steps from a good one.
//!
//! `TANNERY_FUZZ_SECONDS` runs each test for that long on fresh seeds, and `TANNERY_FUZZ_SEED` starts from a given one.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

pub type Random = rand::rngs::Xoshiro256PlusPlus;

const USUAL_INPUTS: u64 = 2000;
const MAX_BYTES: usize = 1 << 17;

const NUMBERS: &str = "0 1 -1 +1 2 3 16 17 255 256 1025 65536 65537 2147483647 2147483648 4294967295 4294967296 \
    9223372036854775807 9223372036854775808 18446744073709551615 18446744073709551616 ffffffffffffffff 1e9 1,095 0.5";

const SIGNS: [&str; 20] = [
    "\0", "\r", "\n", "\r\n", " ", "\"", "'", "\\", "/", "%", "&", ";", ":", ",", "=", "<", ">", "é", "😀",
    "null",
];

/// `check` panics if the parser does wrong, and says whether it took the input. `words` are those of its language.
pub fn run(name: &str, samples: &[&[u8]], words: &[&str], mut check: impl FnMut(&[u8], &mut Random) -> bool) {
    let variable = |name| std::env::var(name).ok().map(|value| value.parse::<u64>().expect(name));
    let (time, began) = (variable("TANNERY_FUZZ_SECONDS").map(Duration::from_secs), Instant::now());
    let first =
        variable("TANNERY_FUZZ_SEED").unwrap_or_else(|| time.map_or(0, |_| rand::random::<u64>() >> 16));
    for sample in samples {
        assert!(check(sample, &mut Random::seed_from_u64(0)), "{} is no good input", sample.escape_ascii());
    }
    let (mut count, mut taken, mut slowest) = (0, 0, Duration::ZERO);
    while time.map_or(count < USUAL_INPUTS, |time| began.elapsed() < time) {
        let (seed, started) = (first + count, Instant::now());
        let mut random = Random::seed_from_u64(seed);
        let mut input = samples.choose(&mut random).unwrap().to_vec();
        for _ in 0..*[1, 1, 1, 2, 2, 3, 4, 8].choose(&mut random).unwrap() {
            mutate(&mut input, samples, words, &mut random);
        }
        let Ok(is_taken) = catch_unwind(AssertUnwindSafe(|| check(&input, &mut random))) else {
            panic!("TANNERY_FUZZ_SEED={seed} replays this input: {:.4000}", input.escape_ascii().to_string());
        };
        (count, taken, slowest) = (count + 1, taken + u64::from(is_taken), slowest.max(started.elapsed()));
    }
    println!(
        "{name}: {count} inputs from seed {first} in {:.0?}, {taken} taken, the slowest in {slowest:.0?}",
        began.elapsed()
    );
    assert!(0 < taken && taken < count, "the inputs do not reach both sides of the parser");
}

fn mutate(input: &mut Vec<u8>, samples: &[&[u8]], words: &[&str], random: &mut Random) {
    let stretch = |length: usize, random: &mut Random| {
        let (start, most) =
            (random.random_range(0..=length), *[0, 1, 4, 16, 64, 256].choose(random).unwrap());
        start..length.min(start + random.random_range(0..=most))
    };
    let mut place = stretch(input.len(), random);
    let new: Vec<u8> = match random.random_range(0..10) {
        0 => Vec::new(),
        1 => input[place.clone()].iter().map(|byte| byte ^ 1 << random.random_range(0..8)).collect(),
        2 => vec![random.random()],
        3 => SIGNS.choose(random).unwrap().as_bytes().into(),
        4 => input[place.clone()].repeat(*[2, 2, 2, 3, 20, 2000].choose(random).unwrap()),
        5 => {
            let other = samples.choose(random).unwrap();
            other[stretch(other.len(), random)].into()
        }
        6 | 7 => {
            // After the end of an element or a field, where it is likeliest to make sense.
            let end = input[place.start..].iter().position(|byte| b">,&;{[\n".contains(byte));
            let start = end.map_or(place.start, |end| place.start + end + 1);
            place = start..start;
            words.choose(random).unwrap().as_bytes().into()
        }
        _ => {
            let start = place.start + input[place.start..].iter().position(u8::is_ascii_digit).unwrap_or(0);
            place = start..start + input[start..].iter().take_while(|byte| byte.is_ascii_digit()).count();
            Vec::from_iter(NUMBERS.split(' ')).choose(random).unwrap().as_bytes().into()
        }
    };
    input.splice(place, new);
    input.truncate(if random.random_ratio(1, 30) { random.random_range(0..=input.len()) } else { MAX_BYTES });
}

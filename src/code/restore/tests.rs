use std::cell::Cell;

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{Rng, RngExt, SeedableRng};

use super::Sharding;
use crate::code::encode::Solver;
use crate::code::{CodeSpec, Codeword, Decoder, GraphKind, LocalRead, Plane, StoredCode};

/// What a lying shard returns.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Lie {
    InvertedBit,
    Zeros,
    Noise,
    /// The symbols of another codeword, which all such liars share.
    OtherCodeword,
    OneVertex,
    OneLabel,
    OneSymbol,
}
use Lie::*;

const LIES: [Lie; 7] = [InvertedBit, Zeros, Noise, OtherCodeword, OneVertex, OneLabel, OneSymbol];

/// A random codeword on shards, and what is read back.
struct Bench {
    sharding: Sharding,
    sent: Codeword,
    other: Codeword,
    received: Codeword,
    /// The shards that are still sound, in a random order.
    sound: Vec<usize>,
    random: Xoshiro256PlusPlus,
}

impl Bench {
    fn new(inner: Plane, vertices: usize, symbol_size: usize, shards: usize) -> Self {
        let graph = if vertices.is_power_of_two() { GraphKind::Ramanujan } else { GraphKind::Complete };
        let code = StoredCode::get(CodeSpec { inner, graph, vertices }).unwrap();
        let mut random = Xoshiro256PlusPlus::seed_from_u64(3);
        let [sent, other] = [(); 2].map(|()| {
            let mut codeword = Codeword::zeroed(code.clone(), symbol_size).unwrap();
            random.fill_bytes(codeword.message_mut());
            codeword.encode();
            codeword
        });
        let sharding = Sharding::new(code, shards).unwrap();
        Self { sharding, received: sent.clone(), sent, other, sound: Vec::new(), random }
    }

    fn afresh(&mut self) -> &mut Self {
        self.received.copy_from(&self.sent);
        self.sound = (0..self.sharding.shards()).collect();
        self.sound.shuffle(&mut self.random);
        self
    }

    /// The slots of a shard that was sound until now.
    fn take_shard(&mut self) -> Vec<usize> {
        let taken = self.sound.pop().unwrap();
        self.sharding.runs().filter(|&(_, shard)| shard == taken).flat_map(|(slots, _)| slots).collect()
    }

    fn unsound(&self) -> u16 {
        (0..self.sharding.shards()).filter(|shard| !self.sound.contains(shard)).map(|shard| 1 << shard).sum()
    }

    fn lose(&mut self, shards: usize) -> &mut Self {
        for _ in 0..shards {
            self.take_shard().into_iter().for_each(|slot| self.received.set_slot(slot, None));
        }
        self
    }

    /// Erases runs of this many slots at random.
    fn scatter(&mut self, rate: f64, run: usize) -> &mut Self {
        let length = self.sent.code().length();
        for _ in 0..(rate * (length / run) as f64).ceil() as usize {
            let first = self.random.random_range(0..=length - run);
            self.received.erase_slots(first..first + run);
        }
        self
    }

    fn lie(&mut self, lies: impl IntoIterator<Item = Lie>) -> &mut Self {
        let vertices = self.sent.code().spec().vertices;
        for lie in lies {
            let slots = self.take_shard();
            let chosen = slots[self.random.random_range(0..slots.len())];
            for slot in slots {
                let symbol = self.received.bytes_mut(slot..slot + 1);
                match lie {
                    InvertedBit => symbol[0] ^= 1,
                    Zeros => symbol.fill(0),
                    Noise => self.random.fill_bytes(symbol),
                    OtherCodeword => symbol.copy_from_slice(self.other.slot(slot).unwrap()),
                    OneVertex if slot % vertices == 5 => symbol[0] ^= 1,
                    OneLabel if slot / vertices == chosen / vertices => symbol[0] ^= 1,
                    OneSymbol if slot == chosen => symbol[0] ^= 1,
                    OneVertex | OneLabel | OneSymbol => {}
                }
            }
        }
        self
    }

    /// Whether the message comes back, and how many candidates were judged.
    fn restore(&mut self, suspects: u16) -> (bool, usize) {
        let (hash, judged) = (blake3::hash(self.sent.message()), Cell::new(0));
        let is_right = |message: &[u8]| {
            judged.set(judged.get() + 1);
            blake3::hash(message) == hash
        };
        let is_restored = self.sharding.restore(&mut self.received, suspects, &is_right).unwrap();
        assert_eq!(is_restored, self.received.message() == self.sent.message());
        (is_restored, judged.get())
    }

    fn restores(&mut self) -> bool {
        self.restore(0).0
    }

    /// The wrong and the refused among reads of random positions.
    fn read(&mut self, decoder: Decoder, reads: usize) -> (usize, usize) {
        let (code, mut wrong, mut refused) = (self.sent.code(), 0, 0);
        for _ in 0..reads {
            let position = self.random.random_range(0..code.length());
            let read = LocalRead::seeded(decoder, self.random.random());
            match read.run(code.tanner(), &mut self.sharding.source(&self.received), position).unwrap().value
            {
                Ok(value) => wrong += usize::from(Some(&value[..]) != self.sent.symbol(position)),
                Err(_) => refused += 1,
            }
        }
        (wrong, refused)
    }
}

#[test]
fn any_tolerated_loss_takes_the_fast_path() {
    let cases = [
        (Plane::Ag16, 32, 87, 16, 20),
        (Plane::Ag16, 1024, 1, 16, 1),
        (Plane::Ag16, 16, 3, 12, 3),
        (Plane::Ag16, 16, 200, 4, 3),
        (Plane::Ag8, 512, 130, 16, 2),
        (Plane::Ag32, 16, 2, 16, 2),
    ];
    for (inner, vertices, symbol_size, shards, samples) in cases {
        let mut bench = Bench::new(inner, vertices, symbol_size, shards);
        for lost in (1..=bench.sharding.losses_tolerated()).flat_map(|lost| vec![lost; samples]) {
            let (is_restored, judged) = bench.afresh().lose(lost).restore(0);
            assert!(is_restored && judged <= 2, "{inner:?} on {vertices} vertices without {lost}");
        }
    }
}

#[test]
fn scattered_erasures_on_top_of_lost_shards_are_solved() {
    let cases = [
        (Plane::Ag16, 1024, 9, 9, 0.01, 1),
        (Plane::Ag16, 1024, 1, 8, 0.02, 32),
        (Plane::Ag16, 256, 70, 5, 0.02, 32),
        (Plane::Ag16, 32, 1, 9, 0.05, 1),
        (Plane::Ag16, 32, 64, 6, 0.15, 1),
        (Plane::Ag16, 256, 4, 2, 0.15, 1),
        (Plane::Ag8, 512, 2, 9, 0.01, 1),
        (Plane::Ag32, 32, 1, 7, 0.01, 1),
        (Plane::Ag16, 255, 1, 3, 0.01, 1),
    ];
    for case @ (inner, vertices, symbol_size, lost, rate, run) in cases {
        let mut bench = Bench::new(inner, vertices, symbol_size, 16);
        for _ in 0..3 {
            assert!(bench.afresh().lose(lost).scatter(rate, run).restores(), "{case:?}");
        }
    }
}

#[test]
fn liars_of_every_kind_are_found_in_a_few_trials() {
    for (inner, vertices, symbol_size) in [(Plane::Ag16, 64, 1), (Plane::Ag16, 32, 70), (Plane::Ag8, 512, 3)]
    {
        let mut bench = Bench::new(inner, vertices, symbol_size, 16);
        for (liars, lost) in [(1, 0), (1, 8), (6, 0), (6, 3), (9, 0)] {
            let alike = LIES.map(|lie| vec![lie; liars]);
            let mixed = LIES.iter().copied().cycle().skip(lost).take(liars).collect();
            for lies in alike.into_iter().chain([mixed]) {
                let (is_restored, judged) = bench.afresh().lose(lost).lie(lies.clone()).restore(0);
                assert!(is_restored && judged <= 16, "{inner:?}, {lost} lost, {lies:?}: {judged} trials");
            }
        }
    }
    assert!(Bench::new(Plane::Ag32, 16, 1, 16).afresh().lose(3).lie([InvertedBit; 4]).restores());
    assert!(Bench::new(Plane::Ag16, 16, 1, 4).afresh().lose(1).lie([InvertedBit]).restores());
}

/// The liars' codeword also agrees with five honest shards, so it explains more than the true one.
#[test]
fn a_better_supported_codeword_does_not_hide_the_true_one() {
    let mut bench = Bench::new(Plane::Ag16, 32, 8, 16);
    for lost in [0, 3] {
        bench.afresh();
        let columns = bench.sent.code().columns().unwrap();
        let agreeing = bench.sound[..5].iter().map(|shard| 1 << shard).sum();
        let free = columns.labels().filter(|&label| bench.sharding.set_of(label) & agreeing == 0);
        let unknown = columns.check_matrix().eliminate(0, free);
        for slots in bench.sharding.classes_of(agreeing).into_iter().map(|label| columns.run(label)) {
            bench.other.bytes_mut(slots.clone()).copy_from_slice(bench.sent.bytes(slots));
        }
        Solver::for_labels(columns, &unknown).unwrap().solve(&mut bench.other, |_| true);
        assert!(bench.other.clone().decode() && bench.other.message() != bench.sent.message());
        assert!(bench.lose(lost).lie([OtherCodeword; 6]).restores());
    }
}

#[test]
fn a_right_hint_saves_trials_and_a_wrong_one_does_no_harm() {
    let mut bench = Bench::new(Plane::Ag16, 32, 8, 16);
    let liars = bench.afresh().lie([InvertedBit; 6]).unsound();
    assert_eq!(bench.restore(liars), (true, 2));
    let liars = bench.afresh().lie([InvertedBit; 6]).unsound();
    assert!(bench.restore(!liars).0);
}

#[test]
fn liars_are_left_out_amid_scattered_erasures_and_on_the_complete_graph() {
    let mut bench = Bench::new(Plane::Ag16, 64, 8, 16);
    for (liars, lost) in [(1, 0), (3, 0), (1, 8), (2, 4)] {
        assert!(bench.afresh().lose(lost).lie(vec![InvertedBit; liars]).scatter(0.005, 1).restores());
    }
    let mut complete = Bench::new(Plane::Ag16, 255, 2, 16);
    assert!(complete.afresh().lose(5).restores());
    assert!(complete.afresh().lose(1).lie([InvertedBit]).restores());
}

#[test]
fn scattered_silent_errors_are_still_corrected() {
    let mut bench = Bench::new(Plane::Ag16, 64, 16, 16);
    bench.afresh().lose(1);
    for slot in (0..bench.sent.code().length()).filter(|&slot| bench.sent.slot(slot).is_some()) {
        if bench.received.slot(slot).is_some() && bench.random.random_bool(0.1) {
            bench.random.fill_bytes(bench.received.bytes_mut(slot..slot + 1));
        }
    }
    assert!(bench.restores());
}

#[test]
fn too_much_damage_is_refused() {
    let mut bench = Bench::new(Plane::Ag16, 32, 8, 16);
    assert!(!bench.afresh().lose(11).restores());
    assert!(!bench.afresh().lose(16).restores());
    assert!(!bench.afresh().lose(9).scatter(0.3, 1).restores());
    assert!(!bench.afresh().lose(5).lie([Noise; 6]).restores());
    assert!(!bench.afresh().lie([InvertedBit; 11]).restores());
}

#[test]
fn local_reads_work_with_the_tabulated_losses() {
    let codes =
        [(Plane::Ag8, 512), (Plane::Ag16, 512), (Plane::Ag16, 32), (Plane::Ag16, 255), (Plane::Ag32, 256)];
    for (inner, vertices) in codes {
        for shards in [5, 16] {
            let mut bench = Bench::new(inner, vertices, 8, shards);
            for _ in 0..5 {
                let lost = bench.sharding.local_losses();
                bench.afresh().lose(lost);
                for decoder in [Decoder::Adaptive, Decoder::Checksum] {
                    assert_eq!(bench.read(decoder, 10), (0, 0), "{inner:?}, {vertices}, {lost} of {shards}");
                }
            }
        }
    }
}

#[test]
fn adaptive_reads_through_one_liar_and_is_not_fooled_by_more() {
    for (inner, vertices, symbol_size) in
        [(Plane::Ag16, 512, 1), (Plane::Ag16, 32, 64), (Plane::Ag16, 255, 8)]
    {
        let mut bench = Bench::new(inner, vertices, symbol_size, 16);
        for lie in LIES {
            let outcome = bench.afresh().lie([lie]).read(Decoder::Adaptive, 30);
            assert_eq!(outcome, (0, 0), "{lie:?} on {vertices} vertices");
        }
        for lie in [InvertedBit, Zeros, OtherCodeword] {
            for liars in [2, 3, 4, 6, 9] {
                let (wrong, _) = bench.afresh().lie(vec![lie; liars]).read(Decoder::Adaptive, 3);
                assert_eq!(wrong, 0, "{liars} of {lie:?} on {vertices} vertices");
            }
        }
    }
}

#[test]
fn a_local_read_names_the_liars_and_reports_what_they_store() {
    let mut bench = Bench::new(Plane::Ag16, 512, 8, 16);
    let liars: Vec<usize> = super::members(bench.afresh().lie([InvertedBit; 2]).unsound()).collect();
    let code = bench.sent.code();
    let position = (0..code.length()).find(|&position| bench.sharding.shard(position) == liars[0]).unwrap();
    let source = &mut bench.sharding.source(&bench.received);
    let reading = LocalRead::seeded(Decoder::Adaptive, 1).run(code.tanner(), source, position).unwrap();
    assert_eq!(reading.value.as_deref().ok(), bench.sent.symbol(position));
    assert_eq!((reading.stored.as_deref(), reading.distrusted), (bench.received.symbol(position), liars));
}

#[test]
fn a_read_that_is_declared_hopeless_does_refuse() {
    for vertices in [64, 63] {
        let (mut bench, mut hopeless) = (Bench::new(Plane::Ag8, vertices, 8, 16), [0; 3]);
        for lost in (0..=16).flat_map(|lost| [lost; 20]) {
            let out = bench.afresh().lose(lost).unsound();
            let (code, position) =
                (bench.sent.code(), bench.random.random_range(0..bench.sent.code().length()));
            for (decoder, count) in
                [Decoder::Adaptive, Decoder::Checksum, Decoder::None].iter().zip(&mut hopeless)
            {
                if !bench.sharding.could_read_locally(*decoder, position, out) {
                    let reading =
                        LocalRead::seeded(*decoder, 1).run(code.tanner(), &mut &bench.received, position);
                    assert!(reading.unwrap().value.is_err(), "{decoder:?} without {out:#x}");
                    *count += 1;
                }
            }
        }
        assert!(hopeless.iter().all(|&count| count > 100), "{hopeless:?}");
    }
}

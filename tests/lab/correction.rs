use std::sync::Arc;

use rand::RngExt;
use rand::seq::index::sample;
use tannery::code::decode::paper::{Depths, QueryTree};
use tannery::code::graph::Complete;
use tannery::code::{Decoder, EliminationEncoder, Letter, LocalRead, Side, TannerCode};

use crate::{affine, multiplicity, on_random_graph, seeded, two_codewords};

/// The most nodes on any path from `node` down at which `differs` holds.
fn worst_path(tree: &QueryTree, node: usize, differs: &dyn Fn(usize) -> bool) -> usize {
    let below = tree.children(node).map(|child| worst_path(tree, child, differs)).max();
    below.unwrap_or(0) + usize::from(differs(tree.position(node)))
}

/// Proposition 6. Random codewords differ nearly everywhere, so this takes a light one and zero.
#[test]
fn codewords_that_differ_at_the_root_differ_on_a_whole_path() {
    let mut random = seeded();
    for inner in [affine(1, 2, 4), affine(1, 2, 5), multiplicity(2, 2, 3)] {
        let code = TannerCode::new(inner.clone(), Arc::new(Complete::new(inner.length()))).unwrap();
        let encoder = EliminationEncoder::new(&code).unwrap();
        let unit =
            |one: usize| (0..encoder.dimension()).map(|index| Letter::from(index == one)).collect::<Vec<_>>();
        let word = encoder.encode(&[unit(0), unit(usize::MAX)]).unwrap();
        let differs = |position| word.letter(position, 0) != word.letter(position, 1);
        let roots: Vec<usize> = (0..code.length()).filter(|&position| differs(position)).collect();
        assert!((1..code.length() / 2).contains(&roots.len()));
        for (root, depth) in roots.into_iter().zip((1..=4).cycle()) {
            let tree = QueryTree::new(&code, root, Side::Left, depth, &mut random).unwrap();
            assert_eq!(worst_path(&tree, 0, &differs), depth + 1);
        }
    }
}

/// Corrupts a fraction of the positions, and reads that many of the corrupted ones.
fn corrected(code: &TannerCode, rate: f64, reads: usize) -> usize {
    let (mut random, alphabet) = (seeded(), code.inner().alphabet());
    let sent = two_codewords(code, &mut random);
    let mut received = sent.clone();
    let errors = sample(&mut random, code.length(), (rate * code.length() as f64) as usize).into_vec();
    for &position in &errors {
        let error = random.random_range(1..alphabet.size() as Letter);
        received.set_letter(position, 0, alphabet.add(sent.letter(position, 0), error));
    }
    let is_corrected = |&&position: &&usize| {
        let mut read = LocalRead::new(Decoder::Paper(Depths::default()));
        read.seed = position as u64;
        let reading = read.run(code, &mut &received, position).unwrap();
        assert!(reading.positions.len() < code.length() * 3 / 5);
        assert_ne!(reading.stored.as_deref(), Some(sent.symbol(position)));
        reading.value.as_deref() == Ok(sent.symbol(position))
    };
    errors[..reads].iter().filter(is_corrected).count()
}

#[test]
fn errors_are_corrected_locally_over_f3() {
    assert!(corrected(&on_random_graph(affine(1, 2, 9), 100), 0.005, 40) >= 34);
}

#[test]
fn errors_are_corrected_locally_with_multiplicity_codes() {
    assert!(corrected(&on_random_graph(multiplicity(2, 2, 7), 54), 0.003, 7) >= 5);
    assert!(corrected(&on_random_graph(multiplicity(2, 2, 8), 66), 0.002, 8) >= 6);
}

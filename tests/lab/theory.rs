use std::sync::Arc;

use rand::{Rng, RngExt};
use tannery::code::decode::paper::QueryTree;
use tannery::code::graph::{Cayley, Complete};
use tannery::code::theory::{Parameters, ramanujan_bound, walk_bound};
use tannery::code::{Graph, Side, TannerCode, Vertex};

use crate::{affine, on_random_graph, seeded};

fn cayley(order: usize, vertices: usize) -> Cayley {
    let generators = Cayley::quadric_generators(order).unwrap().split_off(1);
    Cayley::new(vertices, &generators, (0..generators.len()).collect()).unwrap()
}

#[test]
fn leaves_are_nearly_uniform_after_l1_steps() {
    let (code, mut random) = (on_random_graph(affine(1, 2, 4), 256), seeded());
    let l1 = Parameters::of(&code).unwrap().local_correction(0.25, 1.0).unwrap().value.l1 as usize;
    assert_eq!(l1, 4);
    // One fixed leaf of each tree, at the vertex from which a second tree would go on.
    let mut distance_from_uniform = |depth: usize| {
        let mut shares = [0.0f64; 256];
        for _ in 0..10_000 {
            let leaf =
                QueryTree::new(&code, 0, Side::Left, depth, &mut random).unwrap().leaves().next().unwrap();
            shares[code.graph().endpoint(leaf, Side::BOTH[depth % 2]).0.index] += 1e-4;
        }
        shares.iter().map(|share| (share - 1.0 / 256.0).powi(2)).sum::<f64>().sqrt()
    };
    // The proof needs 1/√n. Sampling alone accounts for 0.01.
    assert!(distance_from_uniform(l1) < 0.5 / 16.0);
    assert!(distance_from_uniform(1) > 1.0 / 16.0);
}

/// The share of random walks in which a fraction `gamma` or more of the edges are corrupted.
fn bad_walks(
    graph: &dyn Graph,
    is_corrupted: &[bool],
    gamma: f64,
    length: usize,
    random: &mut impl Rng,
) -> f64 {
    const WALKS: usize = 40_000;
    let mut is_bad = || {
        let mut vertex = Vertex { side: Side::Left, index: random.random_range(0..graph.vertices()) };
        let mut met = 0;
        for _ in 0..length {
            let label = random.random_range(0..graph.degree());
            met += usize::from(is_corrupted[graph.position(vertex, label)]);
            vertex = Vertex { side: vertex.side.other(), index: graph.follow(vertex, label).0 };
        }
        met as f64 >= gamma * length as f64
    };
    (0..WALKS).filter(|_| is_bad()).count() as f64 / WALKS as f64
}

#[test]
fn walks_among_scattered_errors_stay_within_lemma_7() {
    let mut random = seeded();
    for (graph, rho, gamma) in [(cayley(16, 256), 0.1, 0.25), (cayley(32, 2048), 0.2, 0.35)] {
        let is_corrupted: Vec<bool> = (0..graph.edges()).map(|_| random.random_bool(rho)).collect();
        for length in [8, 20, 40] {
            let bound = walk_bound(graph.lambda(), rho, gamma, length).unwrap();
            let measured = bad_walks(&graph, &is_corrupted, gamma, length, &mut random);
            assert!(
                bound.applies() && 0.0 < measured && measured <= bound.value,
                "{measured} against {bound:?}"
            );
        }
    }
}

/// The counterexample in docs/paper.md.
#[test]
fn walks_among_corrupted_vertices_exceed_lemma_7() {
    let graph = cayley(16, 256);
    let is_corrupted: Vec<bool> =
        (0..graph.edges()).map(|edge| graph.endpoint(edge, Side::Right).0.index < 32).collect();
    let bound = |length| walk_bound(graph.lambda(), 0.125, 0.4, length).unwrap();
    let measured = bad_walks(&graph, &is_corrupted, 0.4, 40, &mut seeded());
    println!("measured {measured}, against {}", bound(40).value);
    assert!(bound(40).applies() && measured > 3.0 * bound(40).value);
    assert!(measured <= bound(20).value);
}

fn huge() -> Parameters {
    Parameters {
        vertices: 1e60,
        degree: 4e20,
        lambda: ramanujan_bound(4e20),
        inner_rate: 0.75,
        inner_distance: 0.1,
        inner_queries: 15.0,
        inner_smoothness: 4e20,
    }
}

#[test]
fn the_formulas_give_the_values_worked_by_hand() {
    let is_near = |value: f64, expected: f64| (value / expected - 1.0).abs() < 1e-3;
    assert!(is_near(huge().rate_bound().value, 0.5) && is_near(huge().distance_bound().value, 0.005));
    let bound = huge().local_correction(0.25, 1.25).unwrap();
    assert!(bound.applies(), "{bound:?}");
    // The threshold is 1/(4·e⁵·15⁴), λ is 10⁻¹⁰, and C is 1 + ln 15.
    let figures = bound.value;
    assert!(is_near(figures.threshold, 3.3274e-8) && is_near(figures.rho, 3.3074e-8));
    assert_eq!((figures.l1, figures.l2), (3.0, 12.0));
    assert!(is_near(figures.epsilon, 0.27686) && is_near(figures.queries, 15f64.powf(3.0 * 4.70805)));
    assert!(is_near(figures.success_probability, 1.0 - (-3f64).exp()));
    // D(1/4 ‖ 1/8) = ln(2)/4 + 3·ln(6/7)/4.
    assert!(is_near(walk_bound(0.0125, 0.1, 0.25, 10).unwrap().value, (-0.57674f64).exp()));
}

#[test]
fn each_failed_hypothesis_is_named() {
    let failures =
        |parameters: Parameters| parameters.local_correction(0.25, 1.25).unwrap().failures.join("; ");
    assert!(failures(Parameters { inner_rate: 0.5, ..huge() }).contains("r0 = 0.5000"));
    assert!(failures(Parameters { lambda: 2e-10, ..huge() }).contains("Ramanujan"));
    assert!(failures(Parameters { inner_queries: 100.0, ..huge() }).contains("q0)"));
    assert!(failures(Parameters { inner_smoothness: 2e20, ..huge() }).contains("q0')"));
    assert!(failures(Parameters { degree: 4.0, inner_smoothness: 3.0, ..huge() }).contains("d = 4"));
    assert!(!Parameters { lambda: 0.06, ..huge() }.distance_bound().applies());
    assert!(huge().local_correction(0.5, 1.0).is_err() && huge().local_correction(0.25, f64::NAN).is_err());
    for (rho, gamma, cause) in [(0.05, 0.25, "6λ"), (0.24, 0.25, "ρ + 2λ"), (0.1, 0.5, "1/2")] {
        assert!(walk_bound(0.01, rho, gamma, 10).unwrap().failures[0].contains(cause));
    }
    let low_rate = TannerCode::new(affine(1, 2, 4), Arc::new(Complete::new(16))).unwrap();
    assert!(!Parameters::of(&low_rate).unwrap().rate_bound().applies());
}

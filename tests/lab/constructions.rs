use std::collections::HashSet;
use std::f64::consts::PI;
use std::sync::Arc;

use tannery::code::graph::{Cayley, Complete, Explicit, measure_lambda};
use tannery::code::inner::dimension;
use tannery::code::theory::is_ramanujan;
use tannery::code::{
    CodeSpec, EliminationEncoder, Graph, InnerCode, Plane, Side, StoredCode, TannerCode, Vertex,
};

use crate::{affine, multiplicity, on_random_graph, seeded, two_codewords};

#[test]
fn affine_codes_have_the_known_dimensions() {
    let known = [(1, 2, 4, 7), (1, 2, 8, 37), (1, 2, 16, 175), (1, 2, 9, 45), (2, 3, 4, 48), (3, 4, 2, 11)];
    // The lines of a plane of prime order p have rank p(p + 1)/2, and A*(r, m, 2) is RM(r − 1, m).
    let classical = [(1, 2, 5, 10), (1, 2, 13, 78), (4, 8, 2, 93), (1, 1, 7, 6), (2, 2, 3, 8)];
    for (r, m, h, expected) in known.into_iter().chain(classical) {
        let code = affine(r, m, h);
        assert_eq!(dimension(code.as_ref()), Ok(expected), "{}", code.name());
        assert_eq!(
            code.as_lines().map(|lines| dimension(lines).unwrap()),
            (r == 1 && h % 2 == 0).then_some(expected)
        );
    }
}

#[test]
fn multiplicity_codes_have_the_known_rates() {
    // 78 of 147 elements of GF(7), and 105 of 192 of GF(8), which have three bits each.
    for (q, expected) in [(7, (78, 147, 12)), (8, (3 * 105, 3 * 192, 14))] {
        let code = multiplicity(2, 2, q);
        let columns = code.length() * code.alphabet().digits();
        assert_eq!((dimension(code.as_ref()).unwrap(), columns, code.queries()), expected);
    }
}

#[test]
fn the_multiplicity_code_holds_a_polynomial_with_its_derivatives() {
    // f = x⁶y⁵ has the highest degree allowed, and x⁶y⁶ one more.
    let code = multiplicity(2, 2, 7);
    let is_codeword = |a: u32, b: u32| {
        let digit = |column: usize| {
            let (x, y) = (column / 3 % 7, column / 21);
            [x.pow(a) * y.pow(b), a as usize * x.pow(a - 1) * y.pow(b), b as usize * x.pow(a) * y.pow(b - 1)]
                [column % 3]
        };
        let sum = |check: &Vec<(usize, usize)>| {
            check.iter().map(|&(column, factor)| factor * digit(column)).sum::<usize>()
        };
        code.parity_checks().iter().all(|check| sum(check) % 7 == 0)
    };
    assert!(is_codeword(6, 5) && !is_codeword(6, 6));
}

fn small_inner_codes() -> Vec<Arc<dyn InnerCode>> {
    let mut codes =
        vec![affine(1, 2, 4), affine(2, 3, 3), affine(1, 2, 5), affine(3, 4, 2), affine(1, 1, 17)];
    codes.extend([
        multiplicity(2, 2, 3),
        multiplicity(2, 2, 4),
        multiplicity(2, 3, 3),
        multiplicity(3, 2, 2),
        multiplicity(2, 1, 5),
    ]);
    codes.push(Arc::new(Plane::Ag8.code().unwrap()));
    codes
}

#[test]
fn each_inner_query_is_uniform_on_as_many_points_as_claimed() {
    const DRAWS_PER_POINT: usize = 200;
    let mut random = seeded();
    for code in small_inner_codes().into_iter().chain([multiplicity(2, 2, 7), affine(1, 2, 9)]) {
        let point = code.length() / 2;
        let mut counts = vec![vec![0; code.length()]; code.queries()];
        for _ in 0..DRAWS_PER_POINT * code.smoothness() {
            let terms = code.reconstruction(point, &mut random);
            assert_eq!(terms.len(), code.queries());
            terms.iter().zip(&mut counts).for_each(|(term, counts)| counts[term.point] += 1);
        }
        for counts in counts {
            let seen: Vec<usize> = counts.iter().copied().filter(|&count| count > 0).collect();
            assert_eq!((seen.len(), counts[point]), (code.smoothness(), 0), "{}", code.name());
            // Five standard deviations.
            assert!(
                seen.iter().all(|count| count.abs_diff(DRAWS_PER_POINT) <= 71),
                "{}: {seen:?}",
                code.name()
            );
        }
    }
}

#[test]
fn encoded_words_pass_every_check_and_reconstruction_at_every_vertex() {
    let mut random = seeded();
    let complete = |inner: Arc<dyn InnerCode>| {
        TannerCode::new(inner.clone(), Arc::new(Complete::new(inner.length()))).unwrap()
    };
    let sparse = [on_random_graph(affine(1, 2, 8), 150), on_random_graph(affine(1, 1, 5), 700)];
    for code in small_inner_codes().into_iter().map(complete).chain(sparse) {
        let (word, alphabet) = (two_codewords(&code, &mut random), code.inner().alphabet());
        let checks = code.inner().parity_checks();
        for (side, index) in
            (0..code.graph().vertices()).flat_map(|index| Side::BOTH.map(|side| (side, index)))
        {
            let letter = |point| word.letter(code.graph().position(Vertex { side, index }, point), 1);
            let digits: Vec<usize> =
                (0..code.inner().length()).flat_map(|point| alphabet.split(letter(point))).collect();
            for check in &checks {
                assert_eq!(
                    check.iter().map(|&(column, factor)| factor * digits[column]).sum::<usize>()
                        % alphabet.prime(),
                    0
                );
            }
            let point = index % code.inner().length();
            let terms = code.inner().reconstruction(point, &mut random);
            let sum =
                terms.iter().fold(0, |sum, term| alphabet.add(sum, term.weight.apply(letter(term.point))));
            assert_eq!(sum, letter(point), "{}", code.inner().name());
        }
    }
}

#[test]
fn elimination_agrees_with_dimensions_known_by_other_means() {
    for inner in [affine(1, 2, 4), affine(2, 3, 3), affine(1, 2, 5)] {
        let product = TannerCode::new(inner.clone(), Arc::new(Complete::new(inner.length()))).unwrap();
        assert_eq!(
            EliminationEncoder::new(&product).unwrap().dimension(),
            dimension(inner.as_ref()).unwrap().pow(2)
        );
    }
    let stored = StoredCode::get(CodeSpec { vertices: 32, ..CodeSpec::default() }).unwrap();
    assert_eq!(EliminationEncoder::new(stored.tanner()).unwrap().dimension(), stored.dimension());
}

#[test]
fn the_encoder_refuses_what_is_not_a_message() {
    let encoder =
        EliminationEncoder::new(&TannerCode::new(affine(1, 1, 3), Arc::new(Complete::new(3))).unwrap())
            .unwrap();
    assert!(encoder.encode(&[[0, 1, 2, 0]]).is_ok());
    assert!(encoder.encode(&[[0, 1, 2]]).is_err() && encoder.encode(&[[0, 1, 3, 0]]).is_err());
}

#[test]
fn measured_lambda_matches_known_spectra() {
    let cycle = |length: usize| (0..length).map(|vertex| (vertex, (vertex + 1) % length)).collect::<Vec<_>>();
    let two_triangles = [(0, 1), (1, 2), (2, 0), (3, 4), (4, 5), (5, 3)];
    let cayley = Cayley::new(512, &Cayley::quadric_generators(8).unwrap()[1..], (0..63).collect()).unwrap();
    for (measured, expected) in [
        (Explicit::double_cover(&cycle(101)).unwrap().lambda(), (PI / 101.0).cos()),
        (Explicit::double_cover(&cycle(8)).unwrap().lambda(), 1.0),
        (Explicit::double_cover(&two_triangles).unwrap().lambda(), 1.0),
        (Explicit::random(10, 9, 0).unwrap().lambda(), 1.0 / 9.0),
        (measure_lambda(&cayley), cayley.lambda()),
        (measure_lambda(&Complete::new(7)), 0.0),
    ] {
        assert!((measured - expected).abs() < 1e-7, "{measured} is not {expected}");
    }
    assert!(is_ramanujan(&cayley) && !is_ramanujan(&Explicit::double_cover(&cycle(101).repeat(2)).unwrap()));
}

#[test]
fn random_graphs_are_simple_double_covers_fixed_by_their_seed() {
    let edges = |seed| {
        let graph = Explicit::random(300, 9, seed).unwrap();
        assert!(
            (0.58..0.66).contains(&graph.lambda()),
            "the Ramanujan bound is 0.629, and λ is {}",
            graph.lambda()
        );
        (0..graph.edges())
            .map(|edge| (edge / 9, graph.endpoint(edge, Side::Right).0.index))
            .collect::<HashSet<_>>()
    };
    let first = edges(1);
    assert_eq!(first.len(), 2700);
    assert!(first.iter().all(|&(left, right)| left != right && first.contains(&(right, left))));
    assert!(first == edges(1) && first.intersection(&edges(2)).count() < 200);
}

//! Measuring λ.

use super::{Graph, Side, Vertex};
use crate::code::pinned::PinnedRandom;

const MAX_STEPS: usize = 1000;
const STEPS_BETWEEN_TESTS: usize = 20;
const TOLERANCE: f64 = 1e-12;

/// Measures [`Graph::lambda`] from the edges, for graphs whose spectrum has no formula.
///
/// This is the Lanczos iteration on a step to the right and back, among vectors that sum to zero.
/// It approaches λ from below, and stops when λ² moves by less than 10⁻¹² or after 1,000 steps.
pub fn measure_lambda(graph: &dyn Graph) -> f64 {
    let mut random = PinnedRandom::new(0);
    let mut current: Vec<f64> =
        (0..graph.vertices()).map(|_| random.draw() as f64 / u64::MAX as f64).collect();
    let mut previous = vec![0.0; current.len()];
    // The entries on and beside the diagonal of the tridiagonal matrix.
    let mut entries: Vec<(f64, f64)> = Vec::new();
    let mut estimate = 0.0;
    for step in 1..=MAX_STEPS {
        let mean = current.iter().sum::<f64>() / current.len() as f64;
        current.iter_mut().for_each(|value| *value -= mean);
        let norm = dot(&current, &current).sqrt();
        if norm < TOLERANCE {
            break;
        }
        current.iter_mut().for_each(|value| *value /= norm);
        let mut next = average(graph, Side::Left, &average(graph, Side::Right, &current));
        let diagonal = dot(&next, &current);
        for (index, value) in next.iter_mut().enumerate() {
            *value -= diagonal * current[index] + norm * previous[index];
        }
        entries.push((diagonal, norm));
        previous = std::mem::replace(&mut current, next);
        if step % STEPS_BETWEEN_TESTS == 0 {
            let earlier = std::mem::replace(&mut estimate, largest_eigenvalue(&entries));
            if estimate - earlier < TOLERANCE {
                break;
            }
        }
    }
    largest_eigenvalue(&entries).sqrt()
}

/// For each vertex of `side`, the mean of `values` over its neighbours.
fn average(graph: &dyn Graph, side: Side, values: &[f64]) -> Vec<f64> {
    let at = |index: usize| {
        let neighbors = (0..graph.degree()).map(|label| graph.follow(Vertex { side, index }, label).0);
        neighbors.filter_map(|neighbor| values.get(neighbor)).sum::<f64>() / graph.degree() as f64
    };
    (0..graph.vertices()).map(at).collect()
}

fn dot(first: &[f64], second: &[f64]) -> f64 {
    first.iter().zip(second).map(|(a, b)| a * b).sum()
}

/// Bisection: a number exceeds every eigenvalue if subtracting the matrix leaves positive pivots.
fn largest_eigenvalue(entries: &[(f64, f64)]) -> f64 {
    let exceeds = |bound: f64| {
        let next = |pivot: f64, &(diagonal, beside): &(f64, f64)| {
            Some(bound - diagonal - beside * beside / pivot).filter(|&pivot| pivot > 0.0)
        };
        entries.iter().try_fold(f64::INFINITY, next).is_some()
    };
    let halve = |(low, high): (f64, f64), _| {
        let middle = low.midpoint(high);
        if exceeds(middle) { (low, middle) } else { (middle, high) }
    };
    (0..f64::MANTISSA_DIGITS).fold((0.0, 1.0), halve).0
}

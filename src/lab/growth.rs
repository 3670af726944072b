//! How the queries of a read grow with the codeword's length.

use serde::Serialize;

use super::sweep::Point;

/// The power of N that fits one decoder's mean queries best, under one kind of damage.
#[derive(Debug, Clone, Serialize)]
pub struct Growth {
    pub inner: String,
    pub decoder: String,
    pub pattern: String,
    pub rate: f64,
    pub exponent: f64,
}

/// One for each curve that has several lengths, in the order of their first points.
pub fn growths(points: &[Point]) -> Vec<Growth> {
    let curve_of =
        |point: &Point| (point.inner.clone(), point.decoder.clone(), point.pattern.clone(), point.rate);
    let mut curves: Vec<_> = Vec::new();
    for curve in points.iter().map(curve_of) {
        if !curves.contains(&curve) {
            curves.push(curve);
        }
    }
    let fit = |curve: (String, String, String, f64)| {
        let exponent = exponent(points.iter().filter(|point| curve_of(point) == curve))?;
        let (inner, decoder, pattern, rate) = curve;
        Some(Growth { inner, decoder, pattern, rate, exponent })
    };
    curves.into_iter().filter_map(fit).collect()
}

/// The slope of log queries against log N by least squares, to three decimals.
pub fn exponent<'a>(curve: impl Iterator<Item = &'a Point>) -> Option<f64> {
    let (lengths, queries): (Vec<f64>, Vec<f64>) =
        curve.map(|point| ((point.length as f64).ln(), point.mean_queries.max(1.0).ln())).unzip();
    lengths.iter().any(|&length| length != lengths[0]).then_some(())?;
    let mean = |values: &[f64]| values.iter().sum::<f64>() / values.len() as f64;
    let covariance = |first: &[f64], second: &[f64]| {
        let means = (mean(first), mean(second));
        first.iter().zip(second).map(|(first, second)| (first - means.0) * (second - means.1)).sum::<f64>()
    };
    // Adding zero turns −0 into 0.
    Some((1e3 * covariance(&lengths, &queries) / covariance(&lengths, &lengths)).round() / 1e3 + 0.0)
}

#[test]
fn a_power_law_gives_its_exponent() {
    let point =
        |length: usize| Point { length, mean_queries: 7.0 * (length as f64).powf(0.4), ..Point::default() };
    assert_eq!(exponent([1000, 5000, 900_000].map(point).iter()), Some(0.4));
    assert_eq!(exponent([1000, 1000].map(point).iter()), None);
}

//! The paper's bounds as functions. Each comes with the hypotheses that fail, if any do.
//!
//! ```
//! use tannery::code::{CodeSpec, StoredCode, theory::Parameters};
//!
//! let parameters = Parameters::of(StoredCode::get(CodeSpec::default())?.tanner())?;
//! assert!(parameters.rate_bound().applies());
//! // Theorem 5 asks for a far smaller λ than any sparse graph of degree 255 has.
//! assert!(!parameters.local_correction(0.25, 1.0)?.applies());
//! # Ok::<(), tannery::code::CodeError>(())
//! ```

use serde::Serialize;

use super::{CodeError, Graph, TannerCode, inner};

/// Allows for rounding where a value lies exactly on a limit.
const ROUNDING: f64 = 1e-9;

/// What a statement's formulas give. That is a promise only if the statement [applies](Self::applies).
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Bound<Value> {
    /// The value of the formulas.
    pub value: Value,
    /// Each hypothesis that fails, in words and numbers.
    pub failures: Vec<String>,
}

impl<Value> Bound<Value> {
    /// Whether every hypothesis holds.
    pub fn applies(&self) -> bool {
        self.failures.is_empty()
    }

    fn new(value: Value) -> Self {
        Self { value, failures: Vec::new() }
    }

    fn given(mut self, holds: bool, failure: String) -> Self {
        self.failures.extend((!holds).then_some(failure));
        self
    }
}

/// All that the theorems ask about a code. Fill it in directly for a code too large to build.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Parameters {
    /// n, the number of vertices on each side.
    pub vertices: f64,
    /// d.
    pub degree: f64,
    /// λ.
    pub lambda: f64,
    /// r0.
    pub inner_rate: f64,
    /// δ0, or a lower bound on it, as a fraction of d.
    pub inner_distance: f64,
    /// q0.
    pub inner_queries: f64,
    /// s0.
    pub inner_smoothness: f64,
}

/// The quantities of Theorem 5.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct LocalCorrection {
    /// q0' = q0 + d − s0, the queries of a reconstruction padded to be perfectly smooth.
    pub padded_queries: f64,
    /// γ(e^ζ q0)^(−1/γ), which must exceed 8λ.
    pub threshold: f64,
    /// The threshold less 2λ: the theorem covers error rates below this.
    pub rho: f64,
    /// [`Self::rho`] with q0' for q0, which is what the proof supports.
    pub padded_rho: f64,
    /// ε. Like all that follows, it is not a number unless d > 4.
    pub epsilon: f64,
    /// L1 = ln n / ln(d/4), rounded up.
    pub l1: f64,
    /// L2 = L1 (1 + ln q0') / (ζ − γ), rounded up.
    pub l2: f64,
    /// n^ε, the query count that the theorem states.
    pub queries: f64,
    /// q0'^(L1 + L2), the number of leaves at the rounded depths.
    pub leaves: f64,
    /// 1 − n^(−1/ln(d/4)).
    pub success_probability: f64,
}

impl Parameters {
    /// The parameters of a code.
    ///
    /// # Errors
    ///
    /// As for [`inner::dimension`].
    pub fn of(code: &TannerCode) -> Result<Self, CodeError> {
        let (inner, degree) = (code.inner(), code.graph().degree() as f64);
        Ok(Self {
            vertices: code.graph().vertices() as f64,
            degree,
            lambda: code.graph().lambda(),
            inner_rate: inner::dimension(inner)? as f64 / (degree * inner.alphabet().digits() as f64),
            inner_distance: inner.distance() as f64 / degree,
            inner_queries: inner.queries() as f64,
            inner_smoothness: inner.smoothness() as f64,
        })
    }

    /// Theorem 4: the rate is at least 2·r0 − 1, which says something only if r0 > 1/2.
    pub fn rate_bound(&self) -> Bound<f64> {
        self.given_high_rate(Bound::new(2.0 * self.inner_rate - 1.0))
    }

    /// Theorem 4: the relative distance is at least δ0²/2, if 2λ ≤ δ0.
    pub fn distance_bound(&self) -> Bound<f64> {
        let (twice, distance) = (2.0 * self.lambda, self.inner_distance);
        Bound::new(distance * distance / 2.0)
            .given(twice <= distance, format!("2λ = {twice:.4} exceeds δ0 = {distance:.4}"))
    }

    /// Theorem 5, for a choice of 0 < γ < 1/2 and ζ > γ. Its proof rests on [`walk_bound`].
    ///
    /// # Errors
    ///
    /// If γ or ζ is outside those limits, or not finite.
    pub fn local_correction(&self, gamma: f64, zeta: f64) -> Result<Bound<LocalCorrection>, CodeError> {
        if !(gamma > 0.0 && gamma < 0.5 && zeta > gamma && zeta.is_finite()) {
            return Err(CodeError::Impossible(format!(
                "gamma is {gamma} and zeta is {zeta}, but Theorem 5 needs 0 < gamma < 1/2 and a finite zeta > gamma"
            )));
        }
        let padded_queries = self.inner_queries + (self.degree - self.inner_smoothness);
        let threshold = |queries: f64| gamma * (-(zeta + queries.ln()) / gamma).exp();
        let (threshold, padded_threshold) = (threshold(self.inner_queries), threshold(padded_queries));
        let mixing = if self.degree > 4.0 { (self.degree / 4.0).ln() } else { f64::NAN };
        let ratio = (1.0 + padded_queries.ln()) / (zeta - gamma);
        let epsilon = (1.0 + ratio) * padded_queries.ln() / mixing;
        let l1 = (self.vertices.ln() / mixing - ROUNDING).ceil().abs();
        let l2 = (ratio * l1).ceil();
        let value = LocalCorrection {
            padded_queries,
            threshold,
            rho: threshold - 2.0 * self.lambda,
            padded_rho: padded_threshold - 2.0 * self.lambda,
            epsilon,
            l1,
            l2,
            queries: self.vertices.powf(epsilon),
            leaves: padded_queries.powf(l1 + l2),
            success_probability: 1.0 - self.vertices.powf(-1.0 / mixing),
        };
        let (lambda, limit, needed) = (self.lambda, ramanujan_bound(self.degree), 8.0 * self.lambda);
        let (form, short) = if threshold > needed { ("q0'", padded_threshold) } else { ("q0", threshold) };
        Ok(self
            .given_high_rate(Bound::new(value))
            .given(self.degree > 4.0, format!("d = {} is not above 4", self.degree))
            .given(
                lambda <= limit * (1.0 + ROUNDING),
                format!("λ = {lambda:.4} exceeds the Ramanujan bound {limit:.4}"),
            )
            .given(
                short > needed,
                format!("γ(e^ζ {form})^(-1/γ) = {short:.2e} is not above 8λ = {needed:.2e}"),
            ))
    }

    fn given_high_rate<Value>(&self, bound: Bound<Value>) -> Bound<Value> {
        bound.given(self.inner_rate > 0.5, format!("r0 = {:.4} is not above 1/2", self.inner_rate))
    }
}

/// Lemma 7: the chance that a random walk of `length` edges, from a nearly uniform start, has a
/// fraction γ or more of them corrupted is at most exp(−L·D(γ ‖ ρ + 2λ)).
///
/// This is the lemma as printed, and it holds for scattered errors. It is false for errors that
/// fill whole vertices: a walk enters and leaves such a vertex by corrupted edges, which halves the
/// exponent. The value is 1 where ρ + 2λ ≥ γ.
///
/// # Errors
///
/// Unless λ, ρ and γ are each from 0 to 1.
pub fn walk_bound(lambda: f64, rho: f64, gamma: f64, length: usize) -> Result<Bound<f64>, CodeError> {
    for (name, value) in [("lambda", lambda), ("the error rate", rho), ("gamma", gamma)] {
        if !(0.0..=1.0).contains(&value) {
            return Err(CodeError::Impossible(format!("{name} is {value}, but must be from 0 to 1")));
        }
    }
    let (mean, least) = (rho + 2.0 * lambda, 6.0 * lambda);
    let factor = |observed: f64, expected: f64| (expected / observed).powf(observed);
    let per_step = if mean < gamma { factor(gamma, mean) * factor(1.0 - gamma, 1.0 - mean) } else { 1.0 };
    Ok(Bound::new(per_step.powf(length as f64))
        .given(rho > least, format!("ρ = {rho} is not above 6λ = {least:.4}"))
        .given(mean < gamma, format!("ρ + 2λ = {mean:.4} is not below γ = {gamma}"))
        .given(gamma < 0.5, format!("γ = {gamma} is not below 1/2")))
}

/// 2√(d − 1)/d, the largest λ of a Ramanujan graph.
pub fn ramanujan_bound(degree: f64) -> f64 {
    2.0 * (degree - 1.0).sqrt() / degree
}

/// Whether the graph's λ is within the [`ramanujan_bound`].
pub fn is_ramanujan(graph: &dyn Graph) -> bool {
    graph.lambda() <= ramanujan_bound(graph.degree() as f64) * (1.0 + ROUNDING)
}

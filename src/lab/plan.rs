//! A code's parameters beside the paper's bounds.

use std::fmt;

use anyhow::Result;
use serde::{Serialize, Serializer};

use super::Progress;
use super::construction::{Construction, Inner};
use crate::code::theory::{self, Bound, LocalCorrection, Parameters};
use crate::code::{CodeInfo, Graph};

/// The free parameters of Theorem 5 and Lemma 7.
#[derive(Debug, Clone, Copy)]
pub struct Choices {
    pub gamma: f64,
    pub zeta: Option<f64>,
    pub error_rate: f64,
    pub walk_length: usize,
}

#[derive(Debug, Serialize)]
pub struct Plan {
    inner: InnerReport,
    #[serde(flatten)]
    outer: Option<Outer>,
}

#[derive(Debug, Serialize)]
struct InnerReport {
    name: String,
    prime: usize,
    digits: usize,
    length: usize,
    /// In symbols. A code over a vector alphabet need not hold a whole number of them.
    #[serde(serialize_with = "whole_if_possible")]
    dimension: f64,
    prime_dimension: usize,
    rate: f64,
    distance_at_least: usize,
    queries: usize,
    smoothness: usize,
}

fn whole_if_possible<S: Serializer>(value: &f64, serializer: S) -> Result<S::Ok, S::Error> {
    if value.fract() == 0.0 {
        serializer.serialize_u64(*value as u64)
    } else {
        serializer.serialize_f64(*value)
    }
}

#[derive(Debug, Serialize)]
struct Outer {
    code: CodeInfo,
    spectrum: Spectrum,
    bounds: Bounds,
}

#[derive(Debug, Serialize)]
pub struct Spectrum {
    lambda: f64,
    ramanujan_bound: f64,
    ramanujan: bool,
}

#[derive(Debug, Serialize)]
struct Bounds {
    rate: Verdict<Fraction>,
    distance: Verdict<Fraction>,
    local_correction: Verdict<Theorem5>,
    walk: Verdict<Walk>,
}

#[derive(Debug, Serialize)]
struct Verdict<Figures> {
    applies: bool,
    failures: Vec<String>,
    #[serde(flatten)]
    figures: Figures,
}

#[derive(Debug, Serialize)]
struct Fraction {
    value: f64,
    /// The value times N.
    symbols: f64,
}

#[derive(Debug, Serialize)]
struct Theorem5 {
    gamma: f64,
    zeta: f64,
    #[serde(flatten)]
    figures: LocalCorrection,
}

#[derive(Debug, Serialize)]
struct Walk {
    value: f64,
    gamma: f64,
    error_rate: f64,
    length: usize,
}

impl<Figures> Verdict<Figures> {
    fn new<Value>(bound: Bound<Value>, figures: impl FnOnce(Value) -> Figures) -> Self {
        Self { applies: bound.applies(), failures: bound.failures, figures: figures(bound.value) }
    }

    /// Returns whether the bound applies. The figures of one that does not would promise what it cannot.
    fn heading(&self, out: &mut fmt::Formatter, title: &str) -> Result<bool, fmt::Error> {
        writeln!(out, "\n{title}: {}", if self.applies { "applies" } else { "does not apply" })?;
        self.failures.iter().try_for_each(|failure| row(out, "because", failure))?;
        Ok(self.applies)
    }
}

impl Spectrum {
    pub fn of(graph: &dyn Graph) -> Self {
        let ramanujan_bound = theory::ramanujan_bound(graph.degree() as f64);
        Self { lambda: graph.lambda(), ramanujan_bound, ramanujan: theory::is_ramanujan(graph) }
    }
}

impl Plan {
    pub fn new(
        inner: &Inner,
        construction: Option<&Construction>,
        choices: Choices,
        progress: &dyn Progress,
    ) -> Result<Self> {
        let (code, alphabet) = (&inner.code, inner.code.alphabet());
        let report = InnerReport {
            name: code.name(),
            prime: alphabet.prime(),
            digits: alphabet.digits(),
            length: code.length(),
            dimension: inner.dimension as f64 / alphabet.digits() as f64,
            prime_dimension: inner.dimension,
            rate: inner.dimension as f64 / inner.columns() as f64,
            distance_at_least: code.distance(),
            queries: code.queries(),
            smoothness: code.smoothness(),
        };
        let outer = |construction: &Construction| -> Result<Outer> {
            let bounds = bounds(construction, choices)?;
            Ok(Outer {
                code: construction.info(progress)?,
                spectrum: Spectrum::of(construction.tanner().graph()),
                bounds,
            })
        };
        Ok(Self { inner: report, outer: construction.map(outer).transpose()? })
    }
}

fn bounds(construction: &Construction, choices: Choices) -> Result<Bounds> {
    let (parameters, length) =
        (Parameters::of(construction.tanner())?, construction.tanner().length() as f64);
    let Choices { gamma, zeta, error_rate, walk_length } = choices;
    // The paper's choice for affine codes, kept above γ where q0 is 1.
    let zeta = zeta.unwrap_or((2.0 * parameters.inner_queries.ln()).max(1.0));
    let fraction = |value: f64| Fraction { value, symbols: (value * length * 1e6).round() / 1e6 };
    Ok(Bounds {
        rate: Verdict::new(parameters.rate_bound(), fraction),
        distance: Verdict::new(parameters.distance_bound(), fraction),
        local_correction: Verdict::new(parameters.local_correction(gamma, zeta)?, |figures| Theorem5 {
            gamma,
            zeta,
            figures,
        }),
        walk: Verdict::new(theory::walk_bound(parameters.lambda, error_rate, gamma, walk_length)?, |value| {
            Walk { value, gamma, error_rate, length: walk_length }
        }),
    })
}

fn row(out: &mut fmt::Formatter, name: &str, value: impl fmt::Display) -> fmt::Result {
    writeln!(out, "  {name:<14}{value}")
}

impl fmt::Display for Spectrum {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let verdict = if self.ramanujan { "Ramanujan" } else { "not Ramanujan" };
        write!(out, "{:.6}, {verdict} (bound {:.6})", self.lambda, self.ramanujan_bound)
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let inner = &self.inner;
        let power = if inner.digits > 1 { format!("^{}", inner.digits) } else { String::new() };
        writeln!(out, "Inner code {}", inner.name)?;
        row(out, "alphabet", format!("F_{}{power}", inner.prime))?;
        row(out, "length", inner.length)?;
        row(out, "dimension", (inner.dimension * 100.0).round() / 100.0)?;
        row(out, "rate", format!("{:.4}", inner.rate))?;
        row(out, "distance", format!("at least {}", inner.distance_at_least))?;
        row(out, "queries", inner.queries)?;
        row(out, "smoothness", inner.smoothness)?;
        let Some(Outer { code, spectrum, bounds }) = &self.outer else { return Ok(()) };
        writeln!(out, "\nExpander code")?;
        row(
            out,
            "graph",
            format!("{}, {} vertices a side, degree {}", code.graph, code.vertices, code.degree),
        )?;
        row(out, "λ", spectrum)?;
        row(out, "length", code.length)?;
        row(out, "dimension", code.dimension)?;
        row(out, "rate", format!("{:.4}", code.rate))?;
        bounds.write(out, code.length as f64)
    }
}

impl Bounds {
    fn write(&self, out: &mut fmt::Formatter, length: f64) -> fmt::Result {
        for (title, name, verdict) in
            [("Theorem 4, rate", "2 r0 − 1", &self.rate), ("Theorem 4, distance", "δ0² / 2", &self.distance)]
        {
            if !verdict.heading(out, title)? {
                continue;
            }
            row(
                out,
                name,
                format!("{:.4}, or {:.1} symbols", verdict.figures.value, verdict.figures.symbols),
            )?;
        }
        let Theorem5 { gamma, zeta, figures } = &self.local_correction.figures;
        if self.local_correction.heading(out, &format!("Theorem 5, with γ = {gamma} and ζ = {zeta:.3}"))? {
            row(
                out,
                "ρ",
                format!("{:.3e}, or {:.0} errors", figures.rho, (figures.rho * length).floor().max(0.0)),
            )?;
        }
        if self.local_correction.applies && figures.epsilon.is_finite() {
            row(out, "ε", format!("{:.3}", figures.epsilon))?;
            row(out, "L1, L2", format!("{}, {}", figures.l1, figures.l2))?;
            row(
                out,
                "queries",
                format!("n^ε = {:.3e}; {:.3e} leaves at these depths", figures.queries, figures.leaves),
            )?;
            row(out, "success", format!("{:.4}", figures.success_probability))?;
        }
        let Walk { value, gamma, error_rate, length } = self.walk.figures;
        if self.walk.heading(out, &format!("Lemma 7, with γ = {gamma}, ρ = {error_rate} and L = {length}"))?
        {
            row(out, "P(X ≥ γL)", format!("at most {value:.3e}, for scattered errors"))?;
        }
        Ok(())
    }
}

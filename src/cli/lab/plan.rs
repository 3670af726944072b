//! `tannery lab plan`.

use anyhow::Result;

use super::output::{Bar, print, print_json};
use super::{Common, FamilyArgs};
use crate::cli::numbers::{parse_decimal, parse_rate};
use crate::lab::plan::{Choices, Plan};

#[derive(Debug, clap::Args)]
#[group(skip)]
#[command(
    allow_negative_numbers = true,
    after_help = "\
With neither --graph nor --vertices, only the inner code is described.

Examples:
  tannery lab plan --inner multiplicity:2,2,7
  tannery lab plan --inner ag16 --graph ramanujan --vertices 1024 --json
  tannery lab plan --inner affine:1,2,9 --graph random --vertices 124 --seed 7
  tannery lab plan --inner affine:1,2,4 --graph edges.csv"
)]
pub struct Args {
    #[command(flatten)]
    family: FamilyArgs,
    /// n, the number of vertices on each side
    #[arg(long)]
    vertices: Option<usize>,
    /// γ of Theorem 5 and Lemma 7, between 0 and 1/2
    #[arg(long, default_value_t = 0.25, value_parser = parse_decimal)]
    gamma: f64,
    /// ζ of Theorem 5, above γ [default: 2 ln q0]
    #[arg(long, value_parser = parse_decimal)]
    zeta: Option<f64>,
    /// ρ of Lemma 7: the fraction of edges corrupted
    #[arg(long, default_value_t = 0.1, value_parser = parse_rate)]
    error_rate: f64,
    /// L of Lemma 7: the number of edges in a walk
    #[arg(long, default_value_t = 100)]
    walk_length: usize,
}

pub fn run(args: Args, common: Common) -> Result<()> {
    let Args { family, vertices, gamma, zeta, error_rate, walk_length } = args;
    let bar = Bar::start()?;
    let has_graph = family.graph.is_some() || family.labels.is_some() || vertices.is_some();
    let family = family.family(common.seed)?;
    let construction = has_graph.then(|| family.build_encodable(vertices)).transpose()?;
    let plan = Plan::new(
        &family.inner,
        construction.as_ref(),
        Choices { gamma, zeta, error_rate, walk_length },
        &bar,
    )?;
    drop(bar);
    if common.json { print_json(&plan) } else { print(|out| write!(out, "{plan}")) }
}

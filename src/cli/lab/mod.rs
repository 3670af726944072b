//! `tannery lab`.

mod graph;
mod output;
mod plan;
mod sweep;

use anyhow::{Result, ensure};

use crate::lab::construction::{Family, GraphSpec, Inner, InnerSpec, Labels};

/// Build the paper's codes, and measure them beside its theory
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  tannery lab plan --inner ag16 --graph ramanujan --vertices 1024
  tannery lab graph --inner affine:1,2,9 --graph random --vertices 124 > graph.csv
  tannery lab sweep --decoders verified,adaptive,paper --rates 0,0.01,0.05 --output results")]
pub struct Args {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    common: Common,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Describe a code, and say which of the paper's bounds apply to it
    Plan(plan::Args),
    /// Write a code's graph as CSV
    Graph(graph::Args),
    /// Measure decoders over corruption rates, patterns and sizes
    Sweep(sweep::Args),
}

#[derive(Debug, Clone, Copy, clap::Args)]
struct Common {
    /// Print JSON
    #[arg(long, global = true, display_order = 100)]
    json: bool,
    /// Fixes every random choice: graphs, labels, messages, faults and queries
    #[arg(long, global = true, default_value_t = 0, display_order = 100)]
    seed: u64,
}

const MAX_FAMILIES: usize = 4;

#[derive(Debug, clap::Args)]
struct FamilyArgs {
    /// The inner code: ag8, ag16, ag32, an array code such as 12+4, affine:r,m,h or multiplicity:m,s,q.
    /// A sweep may have several
    #[arg(long, value_name = "SPEC", default_value = "ag16")]
    inner: Vec<InnerSpec>,
    /// ramanujan (the Cayley family, also called cayley), complete, random, or the path of an edge
    /// list, adjacency lists, a matrix or graph6 [default: ramanujan]
    #[arg(long, value_name = "KIND")]
    graph: Option<GraphSpec>,
    /// How right vertices of the Cayley family label their edges [default: the service's labels for
    /// ag8, ag16 and ag32, otherwise same]
    #[arg(long)]
    labels: Option<Labels>,
}

impl FamilyArgs {
    fn family(self, seed: u64) -> Result<Family> {
        ensure!(self.inner.len() == 1, "only a sweep takes --inner more than once");
        Ok(self.families(seed)?.remove(0))
    }

    fn families(self, seed: u64) -> Result<Vec<Family>> {
        ensure!(self.inner.len() <= MAX_FAMILIES, "--inner may be given {MAX_FAMILIES} times at most");
        let (graph, labels) = (self.graph.unwrap_or(GraphSpec::Cayley), self.labels);
        let family = |inner| Ok(Family { inner: Inner::new(inner)?, graph: graph.clone(), labels, seed });
        self.inner.into_iter().map(family).collect()
    }
}

/// Runs a subcommand of `tannery lab`.
pub fn run(args: Args) -> Result<()> {
    match args.command {
        Command::Plan(plan) => plan::run(plan, args.common),
        Command::Graph(graph) => graph::run(graph, args.common),
        Command::Sweep(sweep) => sweep::run(sweep, args.common),
    }
}

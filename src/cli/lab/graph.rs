//! `tannery lab graph`.

use std::path::PathBuf;

use anyhow::Result;
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use serde::Serialize;

use super::output::{Bar, print, print_json, save};
use super::{Common, FamilyArgs};
use crate::lab::export::{self, Edge};
use crate::lab::plan::Spectrum;

#[derive(Debug, clap::Args)]
#[group(skip)]
#[command(after_help = "\
The columns are position,left,right,left_label,right_label. --graph reads such a file back.

Examples:
  tannery lab graph --inner ag16 --vertices 512 > graph.csv
  tannery lab graph --inner affine:1,2,9 --graph random --vertices 100 \\
      --output graph.csv --checks checks.csv --codeword codeword.csv")]
pub struct Args {
    #[command(flatten)]
    family: FamilyArgs,
    /// n, the number of vertices on each side
    #[arg(long)]
    vertices: Option<usize>,
    /// Write the edges here, and print a summary instead
    #[arg(long, short, alias = "out", value_name = "FILE")]
    output: Option<PathBuf>,
    /// Also write the inner code's checks, as check,label,digit,coefficient
    #[arg(long, value_name = "FILE")]
    checks: Option<PathBuf>,
    /// Also write the codeword of a random message, as position,letter
    #[arg(long, value_name = "FILE")]
    codeword: Option<PathBuf>,
}

#[derive(Serialize)]
struct Summary {
    graph: String,
    vertices: usize,
    degree: usize,
    length: usize,
    #[serde(flatten)]
    spectrum: Spectrum,
    #[serde(skip_serializing_if = "Option::is_none")]
    edges: Option<Vec<Edge>>,
}

pub fn run(args: Args, common: Common) -> Result<()> {
    let bar = Bar::start()?;
    let family = args.family.family(common.seed)?;
    let construction = if args.codeword.is_some() {
        family.build_encodable(args.vertices)?
    } else {
        family.build(args.vertices)?
    };
    let (code, graph) = (construction.tanner(), construction.tanner().graph());
    if let Some(path) = &args.output {
        save(path, |out| export::write_edges(graph, out))?;
    }
    if let Some(path) = &args.checks {
        save(path, |out| export::write_checks(code.inner(), out))?;
    }
    if let Some(path) = &args.codeword {
        let sent =
            construction.encode_random(2, &mut Xoshiro256PlusPlus::seed_from_u64(common.seed), &bar)?;
        save(path, |out| export::write_codeword(code, &sent, out))?;
    }
    drop(bar);
    let (name, spectrum) = (construction.graph_name(), Spectrum::of(graph));
    let (vertices, degree, length) = (graph.vertices(), graph.degree(), graph.edges());
    if common.json {
        let edges = args.output.is_none().then(|| export::edges(graph).collect());
        return print_json(&Summary { graph: name, vertices, degree, length, spectrum, edges });
    }
    print(|out| match args.output {
        None => export::write_edges(graph, out),
        Some(_) => writeln!(
            out,
            "{name}: {vertices} vertices a side, degree {degree}, {length} edges, λ = {spectrum}"
        ),
    })
}

//! `tannery lab sweep`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::output::{Bar, print, print_json, save};
use super::{Common, FamilyArgs};
use crate::cli::numbers::{count_in, parse_listed_rate};
use crate::cli::output::{counted, grouped, visible};
use crate::code::decode::DecoderName;
use crate::code::decode::paper::Depths;
use crate::code::{Alphabet, Decoder, LocalRead};
use crate::lab::construction::Family;
use crate::lab::faults::Pattern;
use crate::lab::growth::{Growth, growths};
use crate::lab::plot;
use crate::lab::sweep::{Point, Sweep};

const MAX_SIZES: usize = 16;

#[derive(Debug, clap::Args)]
#[group(skip)]
#[command(
    allow_negative_numbers = true,
    after_help = "\
Patterns:
  uniform       each position is wrong with the given probability, by a random mask
  same-mask     the same, with one mask for all: the worst case for a binary code
  erased        each position is unreadable with the given probability
  neighborhood  uniform, and every edge at the two vertices of the position read is wrong
  forged        uniform, and both those vertices hold a wrong but valid inner codeword
  crafted[:B]   forged, and so do the far vertices of all the forged edges, or of B of them

Examples:
  tannery lab sweep --decoders verified,adaptive,paper --rates 0,0.01,0.05 --output results
  tannery lab sweep --inner ag16 --inner 12+4 --vertices 64,256,1024 --rates 0.01
  tannery lab sweep --patterns forged,crafted --rates 0
  tannery lab sweep --inner multiplicity:2,2,7 --graph random --vertices 50 --rates 0.01 --trials 50"
)]
pub struct Args {
    #[command(flatten)]
    family: FamilyArgs,
    /// The sizes: numbers of vertices on each side
    #[arg(long, value_delimiter = ',')]
    vertices: Vec<usize>,
    /// [default: verified,adaptive,paper for a binary code of lines, otherwise paper]
    #[arg(long, alias = "decoder", value_delimiter = ',')]
    decoders: Vec<DecoderName>,
    /// Shares of the positions to corrupt, as 5% or 0.05
    #[arg(long, alias = "rate", value_delimiter = ',', default_value = "0,0.005,0.01,0.02,0.05,0.1", value_parser = parse_listed_rate)]
    rates: Vec<f64>,
    /// What goes wrong: see below
    #[arg(long, alias = "pattern", value_delimiter = ',', default_value = "uniform")]
    patterns: Vec<Pattern>,
    /// Reads for each combination, each of a random position under fresh faults
    #[arg(long, default_value_t = 200, value_parser = count_in(1..=1_000_000))]
    trials: u32,
    /// Bytes in a symbol [default: 8 for a binary code, otherwise 2, which is one letter]
    #[arg(long, value_parser = count_in(1..=256))]
    symbol_size: Option<u32>,
    /// The depth of the paper decoder's first tree
    #[arg(long, default_value_t = Depths::default().l1)]
    l1: usize,
    /// The depth of its second trees
    #[arg(long, default_value_t = Depths::default().l2)]
    l2: usize,
    /// The budget of a read
    #[arg(long, default_value_t = LocalRead::DEFAULT_MAX_QUERIES as u32, value_parser = count_in(1..=1 << 22))]
    max_queries: u32,
    /// The directory for sweep.csv, outcomes.svg and queries.svg
    #[arg(long, short, alias = "out", value_name = "DIR", default_value = "sweep")]
    output: PathBuf,
}

fn decoders(mut names: Vec<DecoderName>, depths: Depths, families: &[Family]) -> Vec<(String, Decoder)> {
    if names.is_empty() {
        if families.iter().all(|family| family.inner.code.as_lines().is_some()) {
            names.extend([DecoderName::Verified, DecoderName::Adaptive]);
        }
        names.push(DecoderName::Paper);
    }
    names.into_iter().map(|name| (name.as_str().into(), name.decoder(depths))).collect()
}

pub fn run(args: Args, common: Common) -> Result<()> {
    ensure!(
        args.vertices.len() <= MAX_SIZES,
        "--vertices lists {} sizes, but the limit is {MAX_SIZES}",
        args.vertices.len()
    );
    let bar = Bar::start()?;
    let families = args.family.families(common.seed)?;
    let is_binary = families.iter().all(|family| family.inner.code.alphabet() == Alphabet::BINARY);
    let sizes = args.vertices.iter().copied().map(Some).chain(args.vertices.is_empty().then_some(None));
    let codes =
        families.iter().flat_map(|family| sizes.clone().map(|vertices| family.build_encodable(vertices)));
    let sweep = Sweep {
        codes: codes.collect::<Result<_>>()?,
        decoders: decoders(args.decoders, Depths { l1: args.l1, l2: args.l2 }, &families),
        patterns: args.patterns,
        rates: args.rates,
        trials: args.trials as usize,
        symbol_size: args.symbol_size.unwrap_or(if is_binary { 8 } else { 2 }) as usize,
        max_queries: args.max_queries as usize,
        seed: common.seed,
    };
    sweep.check()?;
    std::fs::create_dir_all(&args.output)
        .with_context(|| format!("cannot create the directory {}", args.output.display()))?;
    let points = sweep.run(&bar)?;
    drop(bar);
    let files = save_all(&args.output, &points)?;
    if common.json {
        let files = files.map(|path| path.display().to_string());
        return print_json(
            &serde_json::json!({ "seed": common.seed, "files": files, "points": points, "growth": growths(&points) }),
        );
    }
    print(|out| {
        for of_one_code in points.chunk_by(|first, second| first.inner == second.inner) {
            if families.len() > 1 {
                writeln!(out, "{}", of_one_code[0].inner)?;
            }
            write_table(out, of_one_code)?;
        }
        write_growth(out, &growths(&points))?;
        write_budget_note(out, &points, sweep.max_queries)?;
        writeln!(out, "\nWrote {}", visible(&files.map(|path| path.display().to_string()).join(", ")))
    })
}

fn save_all(directory: &Path, points: &[Point]) -> Result<[PathBuf; 3]> {
    let files = ["sweep.csv", "outcomes.svg", "queries.svg"].map(|name| directory.join(name));
    save(&files[0], |out| {
        let mut writer = csv::Writer::from_writer(out);
        points.iter().try_for_each(|point| writer.serialize(point))?;
        writer.flush()
    })?;
    for (path, svg) in files[1..].iter().zip([plot::outcomes(points)?, plot::queries(points)?]) {
        save(path, |out| out.write_all(svg.as_bytes()))?;
    }
    Ok(files)
}

fn write_table(out: &mut dyn Write, points: &[Point]) -> io::Result<()> {
    writeln!(
        out,
        "        N  pattern         rate   aimed  decoder     right   wrong refused  over budget   queries"
    )?;
    for Point {
        length,
        pattern,
        rate,
        aimed_errors,
        decoder,
        right,
        wrong,
        refused,
        over_budget,
        mean_queries,
        ..
    } in points
    {
        writeln!(
            out,
            "{length:>9}  {pattern:<13}{rate:>7}{aimed_errors:>8.0}  {decoder:<9}{right:>8}{wrong:>8}{refused:>8}{over_budget:>13}{mean_queries:>10.0}"
        )?;
    }
    Ok(())
}

fn write_growth(out: &mut dyn Write, growths: &[Growth]) -> io::Result<()> {
    if !growths.is_empty() {
        writeln!(out, "\nThe mean queries grow as N to this power, by least squares on logarithmic axes:")?;
    }
    growths.iter().try_for_each(|Growth { inner, decoder, pattern, rate, exponent }| {
        writeln!(out, "{exponent:>9.3}  {decoder} on {inner}, {pattern} {rate}")
    })
}

/// Such a refusal says nothing about the decoder's tolerance, so it must not pass for one that does.
fn write_budget_note(out: &mut dyn Write, points: &[Point], budget: usize) -> io::Result<()> {
    match points.iter().map(|point| point.over_budget).sum::<usize>() {
        0 => Ok(()),
        reads => writeln!(
            out,
            "\nOver budget: {} refused for needing more than {} queries. Raise --max-queries to let them finish.",
            counted(reads, "read"),
            grouped(budget)
        ),
    }
}

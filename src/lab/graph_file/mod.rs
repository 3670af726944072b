//! Graphs in files, as people and their programs save them.

mod assemble;
mod edge_list;
mod formats;
mod graph6;
mod rows;
mod tables;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::code::graph::Explicit;
use formats::Format;

const MAX_BYTES: u64 = 64 << 20;

/// Reads a graph that should have this degree.
pub fn load(path: &Path, degree: usize) -> Result<Explicit> {
    let read = || {
        let mut bytes = Vec::new();
        File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= MAX_BYTES, "it is larger than {} MiB", MAX_BYTES >> 20);
        parse(&bytes, degree)
    };
    read().with_context(|| format!("cannot use the graph in {}", path.display()))
}

fn parse(bytes: &[u8], degree: usize) -> Result<Explicit> {
    let text = formats::decode(bytes)?;
    if graph6::is_used_by(&text) {
        return assemble::graph(graph6::links(&text)?, degree);
    }
    let format = Format::of(&text)?;
    let rows = rows::of(&text, format)?;
    let is_table = format == Format::Plain && !edge_list::names_its_columns(&rows);
    let (links, form) = match format {
        Format::MarketArray { is_symmetric } => (tables::market_array(&rows, is_symmetric), "a matrix"),
        Format::Lists => (tables::named_lists(&rows), "adjacency lists"),
        _ if is_table && tables::is_matrix(&rows) => (tables::matrix(&rows), "a matrix"),
        _ if is_table && tables::are_lists(&rows, degree) => {
            (tables::lists(&rows, degree), "adjacency lists")
        }
        _ => match tables::multiline_lists(&rows) {
            Some(links) => (links, "adjacency lists"),
            None => return edge_list::graph(&rows, degree),
        },
    };
    links.and_then(|links| assemble::graph(links, degree)).with_context(|| format!("read as {form}"))
}

//! Files with a row for each edge.

use std::collections::{HashMap, HashSet};

use anyhow::{Result, bail, ensure};

use super::assemble;
use super::rows::{Row, header_length, number};
use crate::code::graph::Explicit;

/// The columns of a labelled bipartite graph, as `tannery lab graph` writes them.
const LABELLED: [&str; 4] = ["left", "left_label", "right", "right_label"];

/// Headings that say which two of several columns are the ends.
const ENDS: [[&str; 2]; 5] =
    [["source", "target"], ["from", "to"], ["src", "dst"], ["u", "v"], ["left", "right"]];

pub fn names_its_columns(rows: &[Row]) -> bool {
    let header = &rows[..header_length(rows)];
    find_columns(header, LABELLED).is_some()
        || ENDS.into_iter().any(|names| find_columns(header, names).is_some())
}

pub fn graph(rows: &[Row], degree: usize) -> Result<Explicit> {
    let has_index = is_indexed(rows);
    let (header, rows) = rows.split_at(if has_index { 1 } else { header_length(rows) });
    let rows = without_counts(rows)?;
    ensure!(!rows.is_empty(), "it has no edges; expected one on each line, such as `0,1`");
    if let Some(columns) = find_columns(header, LABELLED) {
        return labelled(rows, columns);
    }
    let columns = ENDS.into_iter().find_map(|names| find_columns(header, names));
    let columns = if has_index && header[0].fields.len() == 2 {
        Some([1, 2])
    } else {
        columns.or(has_index.then_some([1, 2]))
    };
    assemble::graph(assemble::named(rows.iter().map(|row| Ok((row, row.ends(columns, header)?))))?, degree)
}

/// Drops a first row that holds no edge although it looks like one: the numbers of vertices and edges, or
/// the `0,1` that pandas writes over columns without names.
fn without_counts<'a, 'b>(rows: &'a [Row<'b>]) -> Result<&'a [Row<'b>]> {
    let Some((first, rest)) = rows.split_first().filter(|(_, rest)| rest.len() > 1) else { return Ok(rows) };
    let Some(numbers) = first.fields.iter().map(|field| number(field)).collect::<Option<Vec<_>>>() else {
        return Ok(rows);
    };
    // A list of edges that is regular as it stands has no such row.
    if numbers.len() == rest[0].fields.len() && is_regular(rows) {
        return Ok(rows);
    }
    let vertices: HashSet<_> = rest.iter().flat_map(|row| row.fields.iter().take(2)).collect();
    let (vertex_count, listed) = (vertices.len() as f64, rest.len() as f64);
    let is_listed = |edges: f64| [listed, listed / 2.0].contains(&edges);
    let is_no_vertex = first.fields.last().is_some_and(|last| !vertices.contains(last));
    match numbers[..] {
        [0.0, 1.0] if is_regular(rest) => Ok(rest),
        [0.0, 1.0, 2.0] => Ok(rest),
        [count] if count == vertex_count || is_listed(count) => Ok(rest),
        [count, edges] | [count, _, edges] if count == vertex_count && is_listed(edges) => Ok(rest),
        [left, right, edges] if left + right == vertex_count && is_listed(edges) => Ok(rest),
        [count, edges] | [count, _, edges]
            if is_no_vertex && count >= vertex_count && edges > count && rest[0].width() <= 3 =>
        {
            bail!(
                "line {} announces {count} vertices and {edges} edges, but {listed} edges on {vertex_count} vertices follow",
                first.line
            )
        }
        _ => Ok(rows),
    }
}

fn is_regular(rows: &[Row]) -> bool {
    let mut degrees: HashMap<Result<u64, &str>, usize> = HashMap::new();
    for row in rows {
        let ends = &row.fields[..row.fields.len().min(2)];
        let is_loop = ends.first() == ends.last();
        ends.iter()
            .skip(is_loop.into())
            .for_each(|end| *degrees.entry(number(end).map(f64::to_bits).ok_or(end)).or_default() += 1);
    }
    degrees.values().min() == degrees.values().max()
        || [0, 1].into_iter().all(|side| is_side_regular(rows, side))
}

/// As in a bipartite graph whose sides use the same numbers.
fn is_side_regular(rows: &[Row], side: usize) -> bool {
    let mut degrees: HashMap<Option<&&str>, usize> = HashMap::new();
    rows.iter().for_each(|row| *degrees.entry(row.fields.get(side)).or_default() += 1);
    degrees.values().min() == degrees.values().max() && degrees.len() < rows.len()
}

/// Whether the first column has no heading and numbers the rows, as pandas and R write them.
fn is_indexed(rows: &[Row]) -> bool {
    let Some((header, rows)) = rows.split_first() else { return false };
    let indices: HashSet<_> =
        rows.iter().filter(|row| row.fields.len() == 3).map(|row| row.fields[0]).collect();
    matches!(header.fields[..], [_, _] | ["", _, _]) && indices.len() == rows.len()
}

fn find_columns<const COUNT: usize>(header: &[Row], names: [&str; COUNT]) -> Option<[usize; COUNT]> {
    let headings = &header.last()?.fields;
    let find = |name: &&str| {
        headings.iter().position(|heading| heading.replace(' ', "_").eq_ignore_ascii_case(name))
    };
    names.iter().map(find).collect::<Option<Vec<_>>>()?.try_into().ok()
}

impl<'a> Row<'a> {
    /// A weight is let through only where ignoring it changes nothing.
    fn ends(&self, named: Option<[usize; 2]>, header: &[Row]) -> Result<[&'a str; 2]> {
        let mut filled = (0..self.fields.len()).filter(|&column| !self.fields[column].is_empty());
        let [first, second] = named.unwrap_or(filled.next().zip(filled.next()).map_or([0, 1], Into::into));
        let is_idle = |field: &&str| number(field) == Some(1.0);
        let extra = match named {
            None => filled.map(|column| &self.fields[column]).find(|field| !is_idle(field)),
            Some(_) => find_columns(header, ["weight"])
                .and_then(|[column]| self.fields.get(column))
                .filter(|field| !is_idle(field)),
        };
        if let Some(extra) = extra {
            self.refuse_error_cell(extra)?;
            bail!(
                "line {}: found `{extra:.40}` beside the two vertices; edges have no weights, and other columns need a header that names `source` and `target`",
                self.line
            );
        }
        Ok([self.field(first)?, self.field(second)?])
    }
}

fn labelled(rows: &[Row], columns: [usize; 4]) -> Result<Explicit> {
    let mut lines = HashMap::new();
    let mut edges = Vec::new();
    for row in rows {
        let [left, left_label, right, right_label] =
            columns.map(|column| row.whole_number(row.field(column)?));
        let edge = [(left?, left_label?), (right?, right_label?)];
        for (side, (vertex, label)) in ["left", "right"].into_iter().zip(edge) {
            if let Some(earlier) = lines.insert((side, vertex, label), row.line) {
                bail!(
                    "line {}: {side} vertex {vertex} already has an edge labelled {label}, on line {earlier}",
                    row.line
                );
            }
        }
        edges.push(edge);
    }
    Ok(Explicit::bipartite(&edges)?)
}

//! Edge lists, as people and their programs save them.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use crate::code::graph::Explicit;

const MAX_BYTES: u64 = 64 << 20;
const MAX_FIELDS: usize = 64;

/// The columns of a labelled bipartite graph, as `tannery lab graph` writes them.
const LABELLED: [&str; 4] = ["left", "left_label", "right", "right_label"];

/// Headings that say which two of several columns are the ends.
const ENDS: [[&str; 2]; 4] = [["source", "target"], ["from", "to"], ["src", "dst"], ["u", "v"]];

/// Reads a graph that should have this degree.
pub fn load(path: &Path, degree: usize) -> Result<Explicit> {
    let read = || {
        let mut bytes = Vec::new();
        File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= MAX_BYTES, "it is larger than {} MiB", MAX_BYTES >> 20);
        parse(&bytes, degree)
    };
    read().with_context(|| format!("cannot use the edge list {}", path.display()))
}

struct Row<'a> {
    line: usize,
    fields: Vec<&'a str>,
}

fn parse(bytes: &[u8], degree: usize) -> Result<Explicit> {
    // A byte-order mark overrides this. Names only need to stay distinct, which any code page does.
    let guess = if str::from_utf8(bytes).is_ok() { encoding_rs::UTF_8 } else { encoding_rs::WINDOWS_1252 };
    let text = guess.decode(bytes).0.replace("\r\n", "\n");
    let text = text.trim_end_matches(['\0', '\x1a']);
    ensure!(!text.contains('\0'), "it is not text, or is UTF-16 without a byte-order mark; save it as UTF-8");
    let lines = text.split(['\n', '\r']).zip(1..).map(|(text, line)| Row { line, fields: fields(text) });
    let rows: Vec<Row> = lines.filter(|row| !row.fields.is_empty()).take(2 * Explicit::MAX_EDGES).collect();
    ensure!(rows.len() < 2 * Explicit::MAX_EDGES, "it has more than {} edges", Explicit::MAX_EDGES);
    let (header, rows) = rows.split_at(header_length(&rows));
    ensure!(!rows.is_empty(), "it has no edges; expected one on each line, such as `0,1`");
    if let Some(columns) = find_columns(header, LABELLED) {
        return labelled(rows, columns);
    }
    let columns = ENDS.into_iter().find_map(|names| find_columns(header, names));
    let edges: Vec<_> = rows.iter().map(|row| row.ends(columns, header)).collect::<Result<_>>()?;
    undirected(rows, &edges, degree)
}

/// The fields of a line, without its comment, quotes and empty fields at the end.
fn fields(line: &str) -> Vec<&str> {
    let line =
        ["#", "%", "//", "```"].iter().fold(line, |line, mark| line.split(mark).next().unwrap_or(line));
    let trim = |field| {
        str::trim_matches(field, |c: char| c.is_whitespace() || "\"'()[]\u{feff}\u{200b}".contains(c))
    };
    let mut fields: Vec<&str> = match [';', ',', '|'].into_iter().find(|&separator| line.contains(separator))
    {
        Some(separator) => line.split(separator).map(trim).take(MAX_FIELDS).collect(),
        None if line.trim().contains('\t') => {
            line.split('\t').map(trim).filter(|field| !field.is_empty()).take(MAX_FIELDS).collect()
        }
        None => line.split_whitespace().map(trim).take(MAX_FIELDS).collect(),
    };
    fields.truncate(fields.iter().rposition(|field| !field.is_empty()).map_or(0, |last| last + 1));
    fields
}

/// Numerical libraries write whole numbers as `3.0` or `3e+00`.
fn number(field: &str) -> Option<f64> {
    field.replace(',', ".").parse().ok().filter(|number: &f64| number.is_finite())
}

/// Titles and headings are the first lines that begin with no vertex. Where vertices have names,
/// a heading is told from them by appearing only once.
fn header_length(rows: &[Row]) -> usize {
    let mut counts: HashMap<&str, usize> = HashMap::new();
    let names = rows.iter().flat_map(|row| row.fields.iter().take(2)).filter(|field| number(field).is_none());
    names.for_each(|name| *counts.entry(name).or_default() += 1);
    let is_numbered = rows.last().is_some_and(|row| number(row.fields[0]).is_some());
    let is_heading =
        |field: &&str| field.is_empty() || counts.get(field).is_some_and(|&count| is_numbered || count == 1);
    let is_header = |row: &&Row| match row.fields[..] {
        [first, _, _, ..] if is_numbered => is_heading(&first),
        _ => row.fields.iter().take(2).all(is_heading),
    };
    rows.iter().take_while(is_header).count()
}

fn find_columns<const COUNT: usize>(header: &[Row], names: [&str; COUNT]) -> Option<[usize; COUNT]> {
    let headings = &header.last()?.fields;
    let find = |name: &&str| {
        headings.iter().position(|heading| heading.replace(' ', "_").eq_ignore_ascii_case(name))
    };
    names.iter().map(find).collect::<Option<Vec<_>>>()?.try_into().ok()
}

impl<'a> Row<'a> {
    fn field(&self, column: usize) -> Result<&'a str> {
        let field = self.fields.get(column).copied().filter(|field| !field.is_empty());
        field.with_context(|| {
            format!("line {}: column {} is missing; an edge needs both its ends", self.line, column + 1)
        })
    }

    fn whole_number(&self, field: &str) -> Result<usize> {
        let whole = number(field).filter(|number| number.fract() == 0.0 && (0.0..1e15).contains(number));
        let whole = whole.with_context(|| {
            format!("line {}: expected a whole number from 0 up, but found `{field:.40}`", self.line)
        })?;
        Ok(whole as usize)
    }

    /// A weight is let through only where ignoring it changes nothing.
    fn ends(&self, named: Option<[usize; 2]>, header: &[Row]) -> Result<[&'a str; 2]> {
        let mut filled = (0..self.fields.len()).filter(|&column| !self.fields[column].is_empty());
        let [first, second] = named.unwrap_or(filled.next().zip(filled.next()).map_or([0, 1], Into::into));
        let is_idle = |field: &&str| *field == "{}" || number(field) == Some(1.0);
        let extra = match named {
            None => filled.map(|column| &self.fields[column]).find(|field| !is_idle(field)),
            Some(_) => find_columns(header, ["weight"])
                .and_then(|[column]| self.fields.get(column))
                .filter(|field| !is_idle(field)),
        };
        if let Some(extra) = extra {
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

/// Numbers keep their order, and names the alphabet's, when the vertices are numbered from 0.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Name<'a> {
    Number(usize),
    Text(&'a str),
}

fn undirected(rows: &[Row], ends: &[[&str; 2]], degree: usize) -> Result<Explicit> {
    let is_numbered = ends.iter().flatten().filter(|end| number(end).is_some()).count() >= ends.len();
    let mut edges = Vec::new();
    for (row, ends) in rows.iter().zip(ends) {
        let [first, second] =
            ends.map(
                |end| if is_numbered { row.whole_number(end).map(Name::Number) } else { Ok(Name::Text(end)) },
            );
        edges.push((first?, second?, row.line));
    }
    let mut vertices = degrees(&edges);
    if vertices.values().any(|&(found, _)| found > degree) && is_listed_both_ways(&edges) {
        edges.retain(|(first, second, _)| first <= second);
        vertices = degrees(&edges);
    }
    if let Some((name, (found, line))) = vertices.iter().find(|(_, (found, _))| *found != degree) {
        let name = match name {
            Name::Number(number) => number.to_string(),
            Name::Text(text) => format!("`{text:.40}`"),
        };
        bail!(
            "vertex {name}, first seen on line {line}, has degree {found}, but the graph must be regular of degree {degree}, the inner code's length"
        );
    }
    let ranks: BTreeMap<Name, usize> = vertices.into_keys().zip(0..).collect();
    let edges: Vec<_> = edges.iter().map(|(first, second, _)| (ranks[first], ranks[second])).collect();
    Ok(Explicit::double_cover(&edges)?)
}

/// The degree of each vertex, and the first line that names it.
fn degrees<'a>(edges: &[(Name<'a>, Name<'a>, usize)]) -> BTreeMap<Name<'a>, (usize, usize)> {
    let mut vertices = BTreeMap::new();
    for &(first, second, line) in edges {
        vertices.entry(first).or_insert((0, line)).0 += 1;
        vertices.entry(second).or_insert((0, line)).0 += usize::from(first != second);
    }
    vertices
}

fn is_listed_both_ways(edges: &[(Name, Name, usize)]) -> bool {
    let (mut forward, mut backward): (Vec<_>, Vec<_>) =
        edges.iter().map(|&(first, second, _)| ((first, second), (second, first))).unzip();
    forward.sort_unstable();
    backward.sort_unstable();
    forward == backward
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::{Graph, Side};

    fn edges(bytes: &[u8]) -> Vec<(usize, usize)> {
        let graph = parse(bytes, 2).unwrap();
        let right = |position| graph.endpoint(position, Side::Right);
        (0..graph.edges()).map(right).map(|(vertex, label)| (vertex.index, label)).collect()
    }

    #[test]
    fn every_way_of_saving_a_triangle_gives_the_same_graph() {
        let expected = [(1, 0), (2, 0), (0, 0), (2, 1), (0, 1), (1, 1)];
        for text in [
            "0,1\n0,2\n1,2",
            "a,,b\n0,,1\n0,,2\n1,,2\n",
            "\u{feff}source;target\r\n1;2\r\n1;3\r\n\r\n2;3\r\n;\r\n",
            "# a triangle\n0\t1\n0\t2 # closes\n% more\n1\t2\n",
            "Triangle 3 of 7\nnode a, node b\n\"0\", \"1\"\n0, 2\n1, 2\n",
            "  10   20 {}\r10 30 {}\r20 30 {}\r",
            "0.0e+00 1.0e+00\n0.0 2.0\n1 2\n",
            ",source,target,weight\n0,0,1,1.0\n1,0,2,1.0\n2,1,2,1.0\n",
            "one,other\nann,bo\nann,cy\nbo,cy\n",
            "0 1\n0 2\n1 0\n1 2\n2 0\n2 1\n",
            "position,left,right,left_label,right_label\n0,0,1,0,0\n1,0,2,1,0\n2,1,0,0,0\n3,1,2,1,1\n4,2,0,0,1\n5,2,1,1,1\n",
        ] {
            assert_eq!(edges(text.as_bytes()), expected, "{text:?}");
        }
        let wide: Vec<u8> =
            "\u{feff}0\t1\r\n0\t2\r\n1\t2\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(edges(&wide), expected);
    }

    #[test]
    fn malformed_lists_name_the_line_and_the_cause() {
        for (text, expected) in [
            ("# nothing\n", "no edges"),
            ("0,1\n\n0,x\n1,2\n", "line 3: expected a whole number from 0 up, but found `x`"),
            ("0,x\n0,2\n1,2\n", "line 1: expected a whole number"),
            ("0,1\n0,-2\n", "line 2: expected a whole number"),
            ("0,1\n0,99999999999999999999\n", "line 2: expected a whole number"),
            ("0,1\n0\n1,2\n", "line 2: column 2 is missing"),
            ("0,1,0.5\n", "line 1: found `0.5` beside"),
            ("0,1\n1,2\n", "vertex 0, first seen on line 1, has degree 1"),
            ("left,right,left_label,right_label\n0,0,0,0\n0,1,0,0\n", "line 3: left vertex 0 already has"),
            ("0\0,\x001\0\n\x001", "not text"),
        ] {
            let error = parse(text.as_bytes(), 2).unwrap_err().to_string();
            assert!(error.contains(expected), "{text:?}: {error}");
        }
    }
}

//! Edge lists, as people and their programs save them.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::graph_formats::{self, ADVICE, Format};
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
    let text = graph_formats::decode(bytes)?;
    let format = Format::of(&text)?;
    let lines = format.edge_lines(&text).map(|(text, line)| Row { line, fields: fields(text) });
    let rows: Vec<Row> = lines.filter(|row| !row.fields.is_empty()).take(2 * Explicit::MAX_EDGES).collect();
    ensure!(rows.len() < 2 * Explicit::MAX_EDGES, "it has more than {} edges", Explicit::MAX_EDGES);
    let has_index = is_indexed(&rows);
    let (header, rows) = rows.split_at(if has_index { 1 } else { header_length(&rows) });
    let rows = without_counts(rows)?;
    ensure!(!rows.is_empty(), "it has no edges; expected one on each line, such as `0,1`");
    if let Some(columns) = find_columns(header, LABELLED) {
        return labelled(rows, columns);
    }
    let columns = ENDS.into_iter().find_map(|names| find_columns(header, names));
    let columns = if has_index { Some([1, 2]) } else { columns };
    let is_wide = columns.is_none() && rows.iter().take(3).all(|row| row.width() > 4);
    ensure!(!is_wide, "it looks like an adjacency matrix or adjacency lists, which are not read; {ADVICE}");
    let edges: Vec<_> = rows.iter().map(|row| row.ends(columns, header)).collect::<Result<_>>()?;
    undirected(rows, &edges, degree)
}

/// The fields of a line, without its comment, quotes and empty fields at the end.
fn fields(line: &str) -> Vec<&str> {
    let (line, weight) = graph_formats::without_attributes(line);
    let line =
        ["#", "%", "//", "```"].iter().fold(line, |line, mark| line.split(mark).next().unwrap_or(line));
    let trim = |field| {
        str::trim_matches(field, |c: char| c.is_whitespace() || "\"'()[]\u{feff}\u{200b}".contains(c))
    };
    let mut fields: Vec<&str> =
        match [";", ",", "|", "->", "--"].into_iter().find(|separator| line.contains(separator)) {
            Some(separator) => line.split(separator).map(trim).take(MAX_FIELDS).collect(),
            None if line.trim().contains('\t') => {
                line.split('\t').map(trim).filter(|field| !field.is_empty()).take(MAX_FIELDS).collect()
            }
            None => line.split_whitespace().map(trim).take(MAX_FIELDS).collect(),
        };
    fields.truncate(fields.iter().rposition(|field| !field.is_empty()).map_or(0, |last| last + 1));
    fields.extend(weight.filter(|_| !fields.is_empty()));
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
    fn width(&self) -> usize {
        self.fields.iter().filter(|field| !field.is_empty()).count()
    }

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
        let is_idle = |field: &&str| number(field) == Some(1.0);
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
    let is_doubled = drop_second_listings(&mut edges);
    let vertices = degrees(&edges);
    let remark = if is_doubled { "; every edge is listed twice, and counts once" } else { "" };
    if let Some((name, (found, line))) = vertices.iter().find(|(_, (found, _))| *found != degree) {
        let name = match name {
            Name::Number(number) => number.to_string(),
            Name::Text(text) => format!("`{text:.40}`"),
        };
        bail!(
            "vertex {name}, first seen on line {line}, has degree {found}, but the graph must be regular of degree {degree}, the inner code's length{remark}"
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

/// If the list gives every edge in both directions, or simply twice, keeps the first of each pair.
fn drop_second_listings(edges: &mut Vec<(Name, Name, usize)>) -> bool {
    let mut counts: BTreeMap<(Name, Name), usize> = BTreeMap::new();
    let links = edges.iter().filter(|(first, second, _)| first != second);
    links.for_each(|&(first, second, _)| *counts.entry((first, second)).or_default() += 1);
    if counts.is_empty() {
        return false;
    }
    if counts.iter().all(|(&(first, second), count)| counts.get(&(second, first)) == Some(count)) {
        edges.retain(|(first, second, _)| first <= second);
        return true;
    }
    let is_repeated = counts
        .iter()
        .all(|(&(first, second), count)| count + counts.get(&(second, first)).unwrap_or(&0) == 2);
    if is_repeated {
        let mut seen = std::collections::BTreeSet::new();
        edges.retain(|&(first, second, _)| seen.insert((first.min(second), first.max(second))));
    }
    is_repeated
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
            "c a triangle\nc p is next\np edge 3 3\ne 1 2\ne 1 3\ne 2 3\n",
            "p sp 3 6\na 1 2 1\na 1 3 1\na 2 1 1\na 2 3 1\na 3 1 1\na 3 2 1\n",
            "3 3\n0 1\n0 2\n1 2\n",
            "3 3\n1 2\n1 3\n2 3\n",
            "3\n0 1\n0 2\n1 2\n",
            "%%MatrixMarket matrix coordinate pattern symmetric\n3 3 3\n2 1\n3 1\n3 2\n",
            "0 1 {'weight': 1}\n0 2 {'color': 'red', 'weight': np.float64(1.0)}\n1 2 {'color': '#f00'}\n",
            "0,1\n0,1\n0,2\n1,2\n",
            "\t0\t1\n0\t0\t1\n1\t0\t2\n2\t1\t2\n",
            ",0,1\n0,0,1\n1,0,2\n2,1,2\n",
            "\"\",\"V1\",\"V2\"\n\"1\",1,2\n\"2\",1,3\n\"3\",2,3\n",
            "strict graph G {\n  0 [label=x];\n  0 -- 1 [color=red]; 0 -- 2;\n  1 -- 2\n}\n",
            "*Vertices 3\n1 a\n2 b\n3 c\n*Edges\n1 2 1.0\n1 3 1.0\n2 3 1.0\n",
            "0 1\n0 1\n0 2\n0 2\n1 2\n1 2\n",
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
            (
                "0 1\n1 0\n2 3\n3 2\n",
                "has degree 1, but the graph must be regular of degree 2, the inner code's length; every edge is listed twice",
            ),
            ("p edge 4 9\ne 1 2\ne 3 4\ne 2 3\n", "line 1 announces 4 vertices and 9 edges, but 3 edges"),
            ("0 1 {'weight': 2}\n", "line 1: found `2` beside"),
            ("0 1 0 0 1\n1 0 1 0 0\n0 1 0 1 0\n0 0 1 0 1\n1 0 0 1 0\n", "adjacency matrix"),
            ("graph [\n  node [\n    id 0\n  ]\n]\n", "it is GML"),
            ("<?xml version='1.0'?>\n<graphml>\n", "it is GraphML"),
            ("[[0, 1], [0, 2], [1, 2]]", "it is JSON"),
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

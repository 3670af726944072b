//! Files with a row for each vertex: matrices and adjacency lists.

use std::collections::HashSet;

use anyhow::{Context, Result, bail, ensure};

use super::assemble::{Link, Links, named};
use super::rows::{Row, header_length, number};

/// A row of a matrix repeats a few values, which a heading or a list of neighbours does not.
fn is_matrix_row(row: &Row) -> bool {
    let entries = &row.fields[1..];
    entries.len() >= 3 && 2 * HashSet::<_>::from_iter(entries).len() <= entries.len() + 1
}

fn matrix_rows<'a, 'b>(rows: &'a [Row<'b>]) -> &'a [Row<'b>] {
    &rows[rows.iter().position(is_matrix_row).unwrap_or(rows.len())..]
}

fn has_distinct_heads(rows: &[Row]) -> bool {
    rows.iter().map(|row| row.fields[0]).collect::<HashSet<_>>().len() == rows.len()
}

pub fn is_matrix(rows: &[Row]) -> bool {
    let body = matrix_rows(rows);
    // Many rows of four are edges with two idle columns.
    body.first().is_some_and(|first| first.fields.len() > 4 || body.len() == 4)
        && 2 * body.iter().filter(|row| is_matrix_row(row)).count() > rows.len()
}

/// An adjacency or biadjacency matrix, perhaps with headings above and beside it.
pub fn matrix(rows: &[Row]) -> Result<Vec<Link<'static>>> {
    let (body, mut links) = (matrix_rows(rows), Links::default());
    let headings = usize::from(has_distinct_heads(body));
    for (vertex, row) in body.iter().enumerate() {
        let entries: Vec<&str> = row.filled().skip(headings).collect();
        ensure!(
            entries.len() == body.len(),
            "line {} has {} entries, but there are {} rows; a regular graph has a square matrix",
            row.line,
            entries.len(),
            body.len()
        );
        for (other, entry) in entries.iter().enumerate() {
            (0..edge_count(row, entry)?).try_for_each(|_| links.add(vertex, other, row.line))?;
        }
    }
    links.covering(body.len())
}

fn edge_count(row: &Row, entry: &str) -> Result<usize> {
    let truth = ["false", "true"].iter().position(|word| entry.eq_ignore_ascii_case(word));
    truth.map_or_else(|| row.whole_number(entry), Ok)
}

/// Matrix Market's dense form lists the entries by columns, and for a symmetric matrix from the diagonal down.
pub fn market_array(rows: &[Row], is_symmetric: bool) -> Result<Vec<Link<'static>>> {
    let (head, body) = rows.split_first().context("it has no size and no entries")?;
    let [size, columns] = [0, 1].map(|column| head.whole_number(head.field(column)?));
    let (size, columns) = (size?, columns?);
    ensure!(size == columns, "it has {size} rows and {columns} columns; a regular graph has a square matrix");
    let entries = || body.iter().flat_map(|row| row.fields.iter().map(move |entry| (row, entry)));
    let expected = if is_symmetric { size.saturating_mul(size + 1) / 2 } else { size.saturating_mul(size) };
    let found = entries().count();
    ensure!(found == expected, "line {} announces {expected} entries, but {found} follow", head.line);
    let column = |column| (if is_symmetric { column } else { 0 }..size).map(move |vertex| (vertex, column));
    let mut links = Links::default();
    for ((vertex, other), (row, entry)) in (0..size).flat_map(column).zip(entries()) {
        (0..edge_count(row, entry)?).try_for_each(|_| links.add(vertex, other, row.line))?;
    }
    links.covering(size)
}

/// Without titles, and without a first line of counts. It also says whether there was one, as METIS has.
fn list_rows<'a, 'b>(rows: &'a [Row<'b>]) -> (&'a [Row<'b>], bool) {
    match &rows[header_length(rows)..] {
        [first, rest @ ..] if first.width() <= 3 && number(first.fields[0]) == Some(rest.len() as f64) => {
            (rest, true)
        }
        body => (body, false),
    }
}

/// Whether the rows are only neighbours, and the row's place says whose.
fn are_nameless(body: &[Row], has_counts: bool, degree: usize) -> bool {
    let head = |row: &Row| number(row.fields[0]);
    let counts_up = body.windows(2).all(|pair| head(&pair[0]).map(|head| head + 1.0) == head(&pair[1]));
    !counts_up
        && (has_counts && !has_distinct_heads(body) || body.iter().take(3).all(|row| row.width() == degree))
}

pub fn are_lists(rows: &[Row], degree: usize) -> bool {
    let (body, has_counts) = list_rows(rows);
    let is_wide =
        |row: &Row| row.width() > 3 && row.fields[2..].iter().any(|field| number(field) != Some(1.0));
    body.iter().take(3).any(is_wide) && (has_distinct_heads(body) || are_nameless(body, has_counts, degree))
}

pub fn lists<'a>(rows: &[Row<'a>], degree: usize) -> Result<Vec<Link<'a>>> {
    let (body, has_counts) = list_rows(rows);
    if !are_nameless(body, has_counts, degree) {
        return named_lists(body);
    }
    let first_vertex = usize::from(body.iter().flat_map(Row::filled).all(|field| number(field) != Some(0.0)));
    let mut links = Links::default();
    for (vertex, row) in body.iter().enumerate() {
        row.filled()
            .try_for_each(|field| links.add(first_vertex + vertex, row.whole_number(field)?, row.line))?;
    }
    Ok(links.0)
}

/// As networkx writes them: a vertex and a count, and then that many rows of one neighbour.
pub fn multiline_lists<'a>(rows: &[Row<'a>]) -> Option<Result<Vec<Link<'a>>>> {
    let (mut rest, mut ends) = (rows, Vec::new());
    while let Some((head, tail)) = rest.split_first() {
        let [vertex, count] = head.fields[..] else { return None };
        let (neighbors, later) = tail.split_at_checked(count.parse().ok()?)?;
        for row in neighbors {
            let [neighbor] = row.fields[..] else { return None };
            ends.push(Ok((row, [vertex, neighbor])));
        }
        rest = later;
    }
    (!ends.is_empty()).then(|| named(ends.into_iter()))
}

/// Each row is a vertex and then its neighbours: all of them, or those whose edges no earlier row has.
pub fn named_lists<'a>(rows: &[Row<'a>]) -> Result<Vec<Link<'a>>> {
    let body = &rows[header_length(rows)..];
    let mut heads = HashSet::new();
    if let Some(row) = body.iter().find(|row| !heads.insert(row.fields[0])) {
        bail!("line {}: vertex `{:.40}` has a list already", row.line, row.fields[0]);
    }
    let ends =
        body.iter().flat_map(|row| row.filled().skip(1).map(move |other| (row, [row.fields[0], other])));
    named(ends.map(Ok))
}

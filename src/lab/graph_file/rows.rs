//! The lines of a graph's file as rows of fields.

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};

use super::formats::{self, Format};
use crate::code::graph::Explicit;

/// More than a row of the largest matrix that fits in a file.
const MAX_FIELDS: usize = 8192;

/// What spreadsheets save for a formula that failed. Most start as a comment does.
const ERROR_CELLS: [&str; 16] = [
    "#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!", "#ERROR!",
    "#NV", "#WERT!", "#BEZUG!", "#VALEUR!", "#N/D", "Err:5",
];

/// It has at least one field.
pub struct Row<'a> {
    pub line: usize,
    pub fields: Vec<&'a str>,
}

pub fn of(text: &str, format: Format) -> Result<Vec<Row<'_>>> {
    let row = |(text, line)| match str::split_once(text, ':').filter(|_| format == Format::Lists) {
        Some((vertex, neighbors)) if !fields(vertex).is_empty() => {
            Row { line, fields: [fields(vertex), fields(neighbors)].concat() }
        }
        _ => Row { line, fields: fields(text) },
    };
    let rows = format.edge_lines(text).map(row).filter(|row| !row.fields.is_empty());
    let rows: Vec<Row> = rows.take(2 * Explicit::MAX_EDGES).collect();
    ensure!(rows.len() < 2 * Explicit::MAX_EDGES, "it has {} lines or more", rows.len());
    Ok(rows)
}

fn is_error_cell(text: &str) -> bool {
    ERROR_CELLS.iter().any(|error| text.starts_with(error))
}

fn without_comment(line: &str) -> &str {
    let remark = line.match_indices('#').find(|&(start, _)| !is_error_cell(&line[start..]));
    let line = &line[..remark.map_or(line.len(), |(start, _)| start)];
    ["%", "//", "```"].iter().fold(line, |line, mark| line.split(mark).next().unwrap_or(line))
}

/// The fields of a line, without its comment, quotes and empty fields at the end.
fn fields(line: &str) -> Vec<&str> {
    let (line, weight) = formats::without_attributes(line);
    let line = without_comment(line);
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
pub fn number(field: &str) -> Option<f64> {
    field.replace(',', ".").parse().ok().filter(|number: &f64| number.is_finite())
}

/// Titles and headings are the first lines that begin with no vertex. Where vertices have names,
/// a heading is told from them by appearing only once.
pub fn header_length(rows: &[Row]) -> usize {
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
    rows.iter()
        .take_while(|row| is_header(row) && !row.fields.iter().any(|field| is_error_cell(field)))
        .count()
}

impl<'a> Row<'a> {
    pub fn filled(&self) -> impl Iterator<Item = &'a str> {
        self.fields.iter().copied().filter(|field| !field.is_empty())
    }

    pub fn width(&self) -> usize {
        self.filled().count()
    }

    pub fn refuse_error_cell(&self, field: &str) -> Result<()> {
        ensure!(
            !is_error_cell(field),
            "line {}: `{field:.40}` is a spreadsheet's error; mend the formula in that cell, and save it again",
            self.line
        );
        Ok(())
    }

    pub fn field(&self, column: usize) -> Result<&'a str> {
        let field = self.fields.get(column).copied().filter(|field| !field.is_empty());
        field.with_context(|| {
            format!("line {}: column {} is missing; an edge needs both its ends", self.line, column + 1)
        })
    }

    pub fn whole_number(&self, field: &str) -> Result<usize> {
        self.refuse_error_cell(field)?;
        let whole = number(field).filter(|number| number.fract() == 0.0 && (0.0..1e15).contains(number));
        let whole = whole.with_context(|| {
            format!("line {}: expected a whole number from 0 up, but found `{field:.40}`", self.line)
        })?;
        Ok(whole as usize)
    }
}

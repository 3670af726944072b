//! A code as CSV, to be checked by other programs.

use std::io::{self, Write};

use serde::Serialize;

use super::construction::Sent;
use crate::code::{Graph, InnerCode, Side, TannerCode};

#[derive(Debug, Serialize)]
pub struct Edge {
    position: usize,
    left: usize,
    right: usize,
    left_label: usize,
    right_label: usize,
}

pub fn edges(graph: &dyn Graph) -> impl Iterator<Item = Edge> {
    (0..graph.edges()).map(|position| {
        let [(left, left_label), (right, right_label)] =
            Side::BOTH.map(|side| graph.endpoint(position, side));
        Edge { position, left: left.index, right: right.index, left_label, right_label }
    })
}

pub fn write_edges(graph: &dyn Graph, out: &mut dyn Write) -> io::Result<()> {
    writeln!(out, "position,left,right,left_label,right_label")?;
    edges(graph).try_for_each(|Edge { position, left, right, left_label, right_label }| {
        writeln!(out, "{position},{left},{right},{left_label},{right_label}")
    })
}

pub fn write_checks(code: &dyn InnerCode, out: &mut dyn Write) -> io::Result<()> {
    let digits = code.alphabet().digits();
    writeln!(out, "check,label,digit,coefficient")?;
    for (check, terms) in code.parity_checks().into_iter().enumerate() {
        for (column, coefficient) in terms {
            writeln!(out, "{check},{},{},{coefficient}", column / digits, column % digits)?;
        }
    }
    Ok(())
}

/// Writes the first plane of a codeword.
pub fn write_codeword(code: &TannerCode, sent: &Sent, out: &mut dyn Write) -> io::Result<()> {
    let letter = |position| code.inner().alphabet().letter(sent.symbol(position), 0);
    writeln!(out, "position,letter")?;
    (0..code.length()).try_for_each(|position| writeln!(out, "{position},{}", letter(position)))
}

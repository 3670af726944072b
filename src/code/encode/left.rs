//! Solving for a few lost columns from the left checks alone.
//!
//! The left vertices all see the columns as they are stored. So whole columns behave like the
//! symbols of one inner codeword, and no transform is needed.

use super::program::{Program, Step};
use crate::code::Codeword;
use crate::code::algebra::{independent_checks, invert_checks};
use crate::code::columns::Columns;
use crate::code::cpu::Lanes;
use crate::code::cpu::simd::{LANE_BYTES, xor_into};
use crate::code::inner::LineCode;

/// The bytes of each column that are solved at a time. Memory delivers such runs quickly, and the
/// intermediate sums stay in the second-level cache.
const TILE_BYTES: usize = 2048;

/// Overwrites the message columns among the `unknown` labels, if the left checks determine them all.
pub(in crate::code) fn solve_message(
    lines: &LineCode,
    columns: &Columns,
    unknown: &[usize],
    codeword: &mut Codeword,
) -> bool {
    let Some(mut program) = program(lines, columns, unknown) else { return false };
    let wanted: Vec<usize> =
        unknown.iter().copied().filter(|label| columns.message_labels().contains(label)).collect();
    program.keep_what_leads_to(&wanted);

    // Each step has a tile of its own. A register that no step writes is a column of the codeword.
    let mut tile_of = vec![None; program.steps.iter().map(|step| step.target + 1).max().unwrap_or(0)];
    program.steps.iter().enumerate().for_each(|(tile, step)| tile_of[step.target] = Some(tile));
    let mut tiles = Lanes::new(program.steps.len() * TILE_BYTES / LANE_BYTES);
    let tiles = tiles.as_flattened_mut();
    let column_bytes = columns.vertices() * codeword.symbol_size();
    for start in (0..column_bytes).step_by(TILE_BYTES) {
        let size = TILE_BYTES.min(column_bytes - start);
        for (number, step) in program.steps.iter().enumerate() {
            let (earlier, sum) = tiles.split_at_mut(number * TILE_BYTES);
            let sum = &mut sum[..size];
            sum.fill(0);
            for &source in &step.sources {
                let term = match tile_of.get(source) {
                    Some(&Some(tile)) => &earlier[tile * TILE_BYTES..],
                    _ => &codeword.bytes(columns.run(source))[start..],
                };
                xor_into(sum, &term[..size]);
            }
            if wanted.contains(&step.target) {
                codeword.bytes_mut(columns.run(step.target))[start..][..size].copy_from_slice(sum);
            }
        }
    }
    true
}

/// A program that leaves each unknown label in the register of that number, and writes no register twice.
fn program(lines: &LineCode, columns: &Columns, unknown: &[usize]) -> Option<Program> {
    let checks = columns.left_checks();
    if independent_checks(checks, unknown).len() < unknown.len() {
        return None;
    }
    let mut is_open: Vec<bool> = columns.labels().map(|label| unknown.contains(&label)).collect();
    let mut program = Program::default();
    while let Some(step) = along_a_line(lines, &is_open) {
        is_open[step.target] = false;
        program.steps.push(step);
    }

    // What no line gives takes a dense product of syndromes.
    let open: Vec<usize> = columns.labels().filter(|&label| is_open[label]).collect();
    let used: Vec<&[usize]> =
        independent_checks(checks, &open).into_iter().map(|check| checks[check].as_slice()).collect();
    let syndromes = is_open.len()..is_open.len() + open.len();
    let (outputs, tables) = (syndromes.end, syndromes.end + open.len());
    for (target, check) in syndromes.clone().zip(&used) {
        program.push(target, check.iter().copied().filter(|&label| !is_open[label]));
    }
    program.push_product(&invert_checks(&used, &open).1, syndromes, outputs, tables);
    open.iter().zip(outputs..).for_each(|(&label, output)| program.push(label, [output]));
    Some(program)
}

/// The step along some line that has just one open point.
fn along_a_line(lines: &LineCode, is_open: &[bool]) -> Option<Step> {
    (0..is_open.len()).filter(|&point| is_open[point]).find_map(|target| {
        let is_clear = |&&line: &&usize| lines.others(line, target).all(|point| !is_open[point]);
        let &line = lines.lines_through(target).iter().find(is_clear)?;
        Some(Step { target, sources: lines.others(line, target).collect() })
    })
}

//! Filling erasures from the checks of both sides together, believing every readable symbol.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

use super::Effort;
use super::scattered::{self, Erasure};
use crate::code::columns::{Columns, Order};
use crate::code::encode::{Solver, left};
use crate::code::{CodeSpec, Codeword};

/// Columns with few erasures are given up only while this many checks stay spare. Chance then
/// makes the other erasures unsolvable about once in 2^this.
const SPARE_CHECKS: usize = 24;

/// Likewise, this many spare checks must remain for each erasure outside the unknown columns.
const CHECKS_PER_ERASURE: usize = 2;

/// The same devices are lost to one codeword after another, and planning takes longer than solving a short one.
const KEPT_SOLVERS: usize = 32;

/// Solvers for array codes, with their unknown labels. The latest is last.
type Solvers = VecDeque<(CodeSpec, Vec<usize>, Arc<Solver>)>;

static SOLVERS: Mutex<Solvers> = Mutex::new(VecDeque::new());

/// The fast path, for when just whole columns are erased. If it fails, the codeword is as it was.
pub(super) fn try_whole_columns(codeword: &mut Codeword, is_right: &dyn Fn(&[u8]) -> bool) -> bool {
    let code = codeword.code().clone();
    let Some(columns) = code.columns() else { return false };
    let damaged = damaged_columns(columns, codeword);
    if damaged.is_empty() || damaged.iter().any(|&(_, erasures)| erasures < columns.vertices()) {
        return false;
    }
    let lost: Vec<usize> = damaged.iter().map(|&(label, _)| label).collect();
    if solve_columns(columns, &lost, codeword) && is_right(codeword.message()) {
        return true;
    }
    lost.iter().flat_map(|&label| columns.slots(label)).for_each(|slot| codeword.set_slot(slot, None));
    false
}

/// Computes the erased message symbols, if the checks determine them and the effort suffices.
pub(super) fn solve_message(codeword: &mut Codeword, effort: &mut Effort) -> bool {
    let code = codeword.code().clone();
    let Some(columns) = code.columns() else { return false };
    let Some((unknown, erasures)) = choose_unknown_columns(columns, codeword) else { return false };
    if erasures.is_empty() {
        return effort.spend_solutions(1) && solve_columns(columns, &unknown, codeword);
    }
    let Some(solver) = Solver::for_labels(columns, &unknown) else { return false };
    if !scattered::fill(columns, &solver, &erasures, codeword, effort) {
        return false;
    }
    solver.solve(codeword, |label| columns.message_labels().contains(&label));
    true
}

/// Overwrites the message columns among the `unknown` labels, if the checks determine them all.
pub(super) fn solve_columns(columns: &Columns, unknown: &[usize], codeword: &mut Codeword) -> bool {
    let code = codeword.code().clone();
    (columns.order() == Order::ByLabel && left::solve_message(code.lines(), columns, unknown, codeword))
        || solver_for(code.spec(), columns, unknown)
            .map(|solver| solver.solve(codeword, |label| columns.message_labels().contains(&label)))
            .is_some()
}

fn solver_for(spec: CodeSpec, columns: &Columns, unknown: &[usize]) -> Option<Arc<Solver>> {
    if let Some((.., solver)) = SOLVERS.lock().iter().rfind(|kept| kept.0 == spec && kept.1 == unknown) {
        return Some(solver.clone());
    }
    let solver = Arc::new(Solver::for_labels(columns, unknown)?);
    if columns.order() == Order::ByVertex {
        let mut solvers = SOLVERS.lock();
        if solvers.len() == KEPT_SOLVERS {
            solvers.pop_front();
        }
        solvers.push_back((spec, unknown.to_vec(), solver.clone()));
    }
    Some(solver)
}

/// The labels with erasures and how many each has, the worst first.
fn damaged_columns(columns: &Columns, codeword: &Codeword) -> Vec<(usize, usize)> {
    let counts = columns.erasures(codeword).into_iter().enumerate();
    let mut damaged: Vec<(usize, usize)> = counts.filter(|&(_, erasures)| erasures > 0).collect();
    damaged.sort_by_key(|&(_, erasures)| Reverse(erasures));
    damaged
}

/// Splits the damage into columns to be solved for whole, and the single erasures
/// elsewhere. A column costs n checks however few erasures it has, but little time; single
/// erasures cost a check each, and time that grows with the cube of their number.
fn choose_unknown_columns(columns: &Columns, codeword: &Codeword) -> Option<(Vec<usize>, Vec<Erasure>)> {
    let (vertices, damaged) = (columns.vertices(), damaged_columns(columns, codeword));
    let independent = columns.check_matrix().eliminate(0, damaged.iter().map(|&(label, _)| label));
    if independent.len() == damaged.len() {
        return Some((independent, Vec::new()));
    }
    let (mut unknown, mut erasures) = (Vec::new(), Vec::new());
    let mut outside: usize = damaged.iter().map(|&(_, count)| count).sum();
    for (label, count) in damaged {
        let spare = columns.checks().len().saturating_sub(unknown.len() + 1);
        let is_affordable =
            spare >= SPARE_CHECKS && spare * vertices >= CHECKS_PER_ERASURE * (outside - count);
        if independent.contains(&label) && (count == vertices || is_affordable) {
            unknown.push(label);
            outside -= count;
        } else if count == vertices {
            // Some codeword lies wholly within the lost columns.
            return None;
        } else {
            let slots = columns.slots(label).enumerate();
            erasures
                .extend(slots.filter(|&(_, slot)| codeword.slot(slot).is_none()).map(|(at, _)| (label, at)));
        }
    }
    (erasures.len() <= (columns.checks().len() - unknown.len()) * vertices).then_some((unknown, erasures))
}

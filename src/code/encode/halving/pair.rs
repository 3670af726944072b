//! Solving the checks of a single pair of vertices.
//!
//! Each check has only a few unknowns. Once a handful of those, the *seeds*, are known, the others
//! follow one after another from checks that have no other unknown left. So the program goes along
//! that chain with seeds of zero, finds the seeds from the checks that the chain did not use, and
//! goes along it again.

use crate::code::algebra::invert_checks;
use crate::code::cpu::simd::{self, Kernel, Lane, Vector};
use crate::code::encode::program::Program;
use crate::code::encode::schedule::{Machine, Schedule};
use crate::code::encode::upcoming::Upcoming;

/// An unknown, and the check that gives it.
#[derive(Debug, Clone, Copy)]
struct Link {
    unknown: usize,
    check: usize,
}

/// From the syndromes of k independent checks on k unknowns in the first k registers, computes the
/// unknowns in the next k.
pub(super) fn program(checks: &[Vec<usize>]) -> Program {
    let count = checks.len();
    let (seeds, chain) = peel(checks);
    let unused: Vec<usize> =
        (0..count).filter(|&check| chain.iter().all(|link| link.check != check)).collect();
    let failures = 2 * count..2 * count + seeds.len();
    let found_seeds = failures.end;

    let mut program = Program::default();
    let sources = |check: usize, is_left_out: &dyn Fn(usize) -> bool| -> Vec<usize> {
        let unknowns = checks[check].iter().filter(|&&unknown| !is_left_out(unknown));
        [check].into_iter().chain(unknowns.map(|unknown| count + unknown)).collect()
    };
    if !seeds.is_empty() {
        for link in &chain {
            let is_left_out = |unknown: usize| unknown == link.unknown || seeds.contains(&unknown);
            program.push(count + link.unknown, sources(link.check, &is_left_out));
        }
        for (failure, &check) in failures.clone().zip(&unused) {
            program.push(failure, sources(check, &|unknown| seeds.contains(&unknown)));
        }
        let in_order = unused.iter().copied().chain(chain.iter().map(|link| link.check));
        let checks: Vec<&[usize]> = in_order.map(|check| checks[check].as_slice()).collect();
        let unknowns: Vec<usize> =
            seeds.iter().copied().chain(chain.iter().map(|link| link.unknown)).collect();
        let from_failures = invert_checks(&checks, &unknowns).1.submatrix(0..seeds.len(), 0..seeds.len());
        program.push_product(&from_failures, failures, found_seeds, found_seeds + seeds.len());
        // The product's outputs are consecutive, and the seeds are not.
        let first_output = program.steps.len() - seeds.len();
        for (step, seed) in program.steps[first_output..].iter_mut().zip(&seeds) {
            step.target = count + seed;
        }
    }
    for link in &chain {
        program.push(count + link.unknown, sources(link.check, &|unknown| unknown == link.unknown));
    }
    program
}

/// The seeds, and the chain that gives all other unknowns.
fn peel(checks: &[Vec<usize>]) -> (Vec<usize>, Vec<Link>) {
    let mut open: Vec<Vec<usize>> = checks.to_vec();
    let mut seeds = Vec::new();
    let mut chain = Vec::new();
    loop {
        let ready: Vec<usize> = (0..open.len()).filter(|&check| open[check].len() == 1).collect();
        // Links that are ready together do not wait for each other's results.
        for &check in &ready {
            if let [unknown] = open[check][..] {
                chain.push(Link { unknown, check });
                open.iter_mut().for_each(|unknowns| unknowns.retain(|&other| other != unknown));
            }
        }
        if ready.is_empty() {
            // The best seed lies on the checks that are nearest to giving something.
            let mut worth = vec![0u32; checks.len()];
            for unknowns in &open {
                unknowns.iter().for_each(|&unknown| worth[unknown] += 1 << (16 - unknowns.len().min(16)));
            }
            let best = (0..worth.len()).filter(|&unknown| worth[unknown] > 0).max_by_key(|&at| worth[at]);
            let Some(seed) = best else { return (seeds, chain) };
            seeds.push(seed);
            open.iter_mut().for_each(|unknowns| unknowns.retain(|&other| other != seed));
        }
    }
}

/// Replaces a row of syndromes by the unknowns.
pub(super) fn solve(machine: &mut Machine, schedule: &Schedule, row: &mut [Lane]) {
    let count = row.len();
    simd::run_with(machine.widest, CopyLanes { from: row, to: &mut machine.registers()[..count] });
    machine.run(schedule, &mut Upcoming::default().at(&[], 0));
    simd::run_with(machine.widest, CopyLanes { from: &machine.registers()[count..2 * count], to: row });
}

struct CopyLanes<'a> {
    from: &'a [Lane],
    to: &'a mut [Lane],
}

impl Kernel for CopyLanes<'_> {
    #[inline(always)]
    fn run<V: Vector>(self) {
        self.from.iter().zip(self.to).for_each(|(from, to)| V::load(from).store(to));
    }
}

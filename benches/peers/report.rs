//! Taking figures in turns, and printing them as Markdown rows.

use std::sync::OnceLock;
use std::time::Instant;

static SELECTION: OnceLock<Vec<String>> = OnceLock::new();

/// From now on, only rows whose name contains one of these words are wanted, if there are any.
pub fn select(words: Vec<String>) {
    SELECTION.get_or_init(|| words.iter().map(|word| word.to_lowercase()).collect());
}

pub fn has_selection() -> bool {
    SELECTION.get().is_some_and(|words| !words.is_empty())
}

pub fn is_selected(row: &str) -> bool {
    !has_selection() || SELECTION.get().into_iter().flatten().any(|word| row.to_lowercase().contains(word))
}

#[derive(Debug, Clone, Copy)]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
    None,
}

pub fn seconds(work: impl FnOnce()) -> f64 {
    let started = Instant::now();
    work();
    started.elapsed().as_secs_f64()
}

/// The median figure of each contender. They take turns, so that drift in the machine hits all alike.
pub fn medians<const COUNT: usize>(
    turns: usize,
    mut contenders: [&mut dyn FnMut() -> f64; COUNT],
) -> [f64; COUNT] {
    let figures: Vec<[f64; COUNT]> =
        (0..turns).map(|_| contenders.each_mut().map(|contender| contender())).collect();
    std::array::from_fn(|contender| {
        let mut own: Vec<f64> = figures.iter().map(|turn| turn[contender]).collect();
        own.sort_by(f64::total_cmp);
        own[own.len() / 2]
    })
}

pub fn heading() {
    println!("| Work | Tannery | Compared with | Ratio | Target |\n|---|--:|--:|--:|---|");
}

/// The ratio is Tannery's figure over the other.
pub fn row(work: &str, [ours, other]: [f64; 2], unit: &str, target: Target) {
    let ratio = ours / other;
    let verdict = |is_met: bool| if is_met { "met" } else { "**missed**" };
    let target = match target {
        Target::AtLeast(least) => format!("≥ {least}: {}", verdict(ratio >= least)),
        Target::AtMost(most) => format!("≤ {most}: {}", verdict(ratio <= most)),
        Target::None => String::new(),
    };
    println!(
        "| {work} | {} {unit} | {} {unit} | {} | {target} |",
        rounded(ours),
        rounded(other),
        rounded(ratio)
    );
}

/// To three significant digits, or to the unit if it has more.
fn rounded(figure: f64) -> String {
    format!("{figure:.*}", (2.0 - figure.log10().floor()).clamp(0.0, 6.0) as usize)
}

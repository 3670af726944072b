//! Printing results, for people or as JSON.

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// `println!` of [`visible`] text, which returns an error instead of panicking when standard output is closed.
/// Only the template can begin a new line.
macro_rules! say {
    ($template:literal $($arguments:tt)*) => {{
        use std::io::Write;
        let text = format!($template $($arguments)*);
        writeln!(std::io::stdout(), "{}", $crate::cli::output::in_lines_of($template, &text))
    }};
}
pub(super) use say;

pub fn in_lines_of(template: &str, text: &str) -> String {
    if text.matches('\n').count() > template.matches('\n').count() { one_line(text) } else { visible(text) }
}

/// [`visible`] text that cannot pass for two rows or two answers.
fn one_line(text: &str) -> String {
    visible(text).replace('\n', r"\u000a")
}

/// Spells out the characters that would drive a terminal, or reorder or hide the text around them.
/// They are spelt as in JSON, so JSON keeps its meaning.
pub fn visible(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        let is_invisible = matches!(
            character,
            '\u{61c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{206f}' | '\u{feff}'
        );
        match is_invisible || character.is_control() && character != '\n' {
            true => shown += &format!("\\u{:04x}", u32::from(character)),
            false => shown.push(character),
        }
    }
    shown
}

/// Writes a line to standard error. If that is closed, there is nowhere left to say so.
pub fn complain(text: &str) {
    _ = writeln!(io::stderr(), "{}", visible(text));
}

pub fn warn(text: &str) {
    complain(&format!("warning: {}", one_line(text)));
}

/// A remark for someone who is watching, which a script is spared.
pub fn note(text: &str) {
    if io::stderr().is_terminal() {
        complain(text);
    }
}

#[derive(Debug, Clone, Copy, clap::Args)]
pub struct Output {
    /// Print the result as JSON
    #[arg(long, global = true)]
    pub json: bool,
}

impl Output {
    pub fn show(self, json: &str, for_people: impl FnOnce() -> io::Result<()>) -> anyhow::Result<()> {
        Ok(if self.json { say!("{json}") } else { for_people() }?)
    }
}

/// Prints columns. A heading that starts with `>` marks one to be aligned on the right.
pub fn table<const COLUMNS: usize>(headings: [&str; COLUMNS], rows: &[[String; COLUMNS]]) -> io::Result<()> {
    let names = headings.map(|heading| heading.trim_start_matches('>').to_owned());
    let rows: Vec<_> = rows.iter().map(|cells| cells.each_ref().map(|cell| one_line(cell))).collect();
    let lines = || [&names].into_iter().chain(&rows);
    let widths: [usize; COLUMNS] =
        std::array::from_fn(|column| lines().map(|cells| cells[column].chars().count()).max().unwrap_or(0));
    lines().try_for_each(|cells| {
        let aligned = cells.iter().zip(widths).zip(headings).map(|((cell, width), heading)| {
            match heading.starts_with('>') {
                true => format!("{cell:>width$}"),
                false => format!("{cell:<width$}"),
            }
        });
        say!("{}", aligned.collect::<Vec<_>>().join("  ").trim_end())
    })
}

/// 261120 as 261,120.
pub fn grouped(count: impl TryInto<u64>) -> indicatif::HumanCount {
    indicatif::HumanCount(count.try_into().unwrap_or(u64::MAX))
}

/// "1 shard", "2 shards".
pub fn counted(count: impl TryInto<u64>, noun: &str) -> String {
    let count = grouped(count);
    format!("{count} {noun}{}", if count.0 == 1 { "" } else { "s" })
}

/// Printable ASCII as it is and the rest as dots, so that no byte can drive the terminal.
pub fn printable(bytes: &[u8]) -> String {
    bytes
        .iter()
        .map(|&byte| if byte == b' ' || byte.is_ascii_graphic() { char::from(byte) } else { '.' })
        .collect()
}

/// A bar on standard error, drawn only if that is a terminal.
pub fn transfer_bar(size: Option<u64>) -> ProgressBar {
    let template = match size {
        Some(_) => "{wide_bar} {bytes}/{total_bytes} at {bytes_per_sec}, {eta} left",
        None => "{spinner} {bytes} at {bytes_per_sec}",
    };
    let bar =
        size.map_or_else(ProgressBar::no_length, ProgressBar::new).with_finish(ProgressFinish::AndClear);
    bar.with_style(ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar()))
}

/// Shows a spinner on a terminal for as long as `work` takes.
pub fn spinning<T>(message: &'static str, work: impl FnOnce() -> T) -> T {
    let spinner = ProgressBar::new_spinner().with_message(message).with_finish(ProgressFinish::AndClear);
    spinner.enable_steady_tick(Duration::from_millis(100));
    let result = work();
    spinner.finish_and_clear();
    result
}

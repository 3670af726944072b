//! Printing results, for people or as JSON.

use std::io;

use serde::Serialize;

/// `println!` that returns an error instead of panicking when standard output is closed.
macro_rules! say {
    ($($arguments:tt)*) => {{
        use std::io::Write;
        writeln!(std::io::stdout(), $($arguments)*)
    }};
}
pub(super) use say;

#[derive(Debug, Clone, Copy, clap::Args)]
pub struct Output {
    /// Print the result as JSON
    #[arg(long)]
    pub json: bool,
}

impl Output {
    pub fn show(
        self,
        result: &impl Serialize,
        for_people: impl FnOnce() -> io::Result<()>,
    ) -> anyhow::Result<()> {
        Ok(if self.json { say!("{}", serde_json::to_string_pretty(result)?) } else { for_people() }?)
    }
}

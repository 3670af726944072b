//! Standard output, files and progress bars.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

use crate::cli::output::visible;
use crate::lab::Progress;

/// Writes to standard output. A reader that has seen enough, such as `head`, is no error.
pub fn print(write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
    match buffered(io::stdout().lock(), write) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result.context("cannot write to standard output"),
    }
}

pub fn print_json(value: &impl Serialize) -> Result<()> {
    let json = serde_json::to_string_pretty(value)?;
    print(|out| writeln!(out, "{}", visible(&json)))
}

pub fn save(path: &Path, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
    File::create(path)
        .and_then(|file| buffered(file, write))
        .with_context(|| format!("cannot write {}", path.display()))
}

fn buffered(out: impl Write, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> io::Result<()> {
    let mut out = BufWriter::new(out);
    write(&mut out)?;
    out.flush()
}

/// A bar on standard error, if that is a terminal. It disappears when dropped.
pub struct Bar(ProgressBar);

impl Bar {
    const STEPS: u64 = 10_000;

    pub fn start() -> Result<Self> {
        let style = ProgressStyle::with_template("{spinner} {msg} {wide_bar} {percent:>3}% {elapsed}")?;
        let bar = ProgressBar::new(Self::STEPS).with_style(style).with_finish(ProgressFinish::AndClear);
        bar.set_message("building the code");
        bar.enable_steady_tick(Duration::from_millis(200));
        Ok(Self(bar))
    }
}

impl Progress for Bar {
    fn report(&self, stage: &str, done: f64) {
        if self.0.message() != stage {
            self.0.set_message(stage.to_owned());
        }
        self.0.set_position((done * Self::STEPS as f64) as u64);
    }
}

//! The command line.

use std::process::ExitCode;

use clap::Parser;

/// Storage on locally correctable expander codes
#[derive(Debug, Parser)]
#[command(version)]
struct Cli {}

/// Runs the command in the process's arguments.
pub fn main() -> ExitCode {
    let Cli {} = Cli::parse();
    ExitCode::SUCCESS
}

//! The command line.

mod output;
mod serve;

use std::process::ExitCode;

use clap::Parser;
use output::Output;
use serve::{ConfigArgs, ServeArgs};

/// Storage on locally correctable expander codes
#[derive(Debug, Parser)]
#[command(version)]
enum Command {
    /// Run the storage service
    Serve(ServeArgs),
    /// Rebuild a lost catalog from the shards, while the server is stopped
    RebuildCatalog {
        #[command(flatten)]
        source: ConfigArgs,
        #[command(flatten)]
        output: Output,
    },
}

/// Runs the command in the process's arguments.
pub fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Serve(args) => serve::serve(args),
        Command::RebuildCatalog { source, output } => serve::rebuild_catalog(&source, output),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

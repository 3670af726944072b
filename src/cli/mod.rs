//! The command line.

mod admin;
mod client;
mod demo;
mod exit;
mod lab;
mod messages;
mod output;
mod serve;
mod transfer;

use std::io::Write;
use std::process::ExitCode;

use clap::{Args, CommandFactory, Parser};
use client::{Client, Connection};
use output::Output;

/// Storage on locally correctable expander codes: read any symbol correctly from a small part of
/// a damaged codeword.
#[derive(Debug, Parser)]
#[command(name = "tannery", version, after_help = format!("Start with `tannery demo`.\n\n{}", exit::HELP))]
enum Command {
    /// Write, corrupt, read and repair a message on a temporary server
    Demo(Local<demo::DemoArgs>),
    /// Run the storage service
    Serve(serve::ServeArgs),
    /// Store a file
    Put(Remote<transfer::PutArgs>),
    /// Fetch a message
    Get(Remote<transfer::GetArgs>),
    /// Read one symbol with a local decoder
    Symbol(Remote<messages::SymbolArgs>),
    /// List the messages
    Ls(Remote<messages::ListArgs>),
    /// Describe a message and its code
    Info(Remote<messages::InfoArgs>),
    /// Delete messages
    Rm(Remote<messages::RemoveArgs>),
    /// Inject faults into a message, or clear them
    Corrupt(Remote<admin::CorruptArgs>),
    /// Rewrite a message's damaged shards
    Repair(Remote<admin::RepairArgs>),
    /// Show, simulate or replace devices
    Devices(Remote<admin::DevicesArgs>),
    /// Show whether the server is ready, and what it holds
    #[command(after_help = "Example:\n  tannery status --url http://127.0.0.1:8081")]
    Status(Remote<Nothing>),
    /// Check that the server answers, for container health checks
    Health(Remote<Nothing>),
    /// Rebuild a lost catalog from the shards, while the server is stopped
    #[command(after_help = "Example:\n  tannery rebuild-catalog --data-dir /var/lib/tannery")]
    RebuildCatalog(Local<serve::ConfigArgs>),
    Lab(lab::Args),
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(tannery completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

#[derive(Debug, Args)]
struct Nothing {}

#[derive(Debug, Args)]
struct Local<Own: Args> {
    #[command(flatten)]
    own: Own,
    #[command(flatten)]
    output: Output,
}

#[derive(Debug, Args)]
struct Remote<Own: Args> {
    #[command(flatten)]
    own: Own,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    connection: Connection,
}

impl<Own: Args> Remote<Own> {
    fn run(self, command: impl FnOnce(&Client, Own, Output) -> anyhow::Result<()>) -> anyhow::Result<()> {
        command(&self.connection.client()?, self.own, self.output)
    }
}

/// Runs the command in the process's arguments.
pub fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Demo(args) => demo::run(args.own, args.output),
        Command::Serve(args) => serve::serve(args),
        Command::Put(args) => args.run(transfer::put),
        Command::Get(args) => args.run(transfer::get),
        Command::Symbol(args) => args.run(messages::symbol),
        Command::Ls(args) => args.run(messages::list),
        Command::Info(args) => args.run(messages::info),
        Command::Rm(args) => args.run(messages::remove),
        Command::Corrupt(args) => args.run(admin::corrupt),
        Command::Repair(args) => args.run(admin::repair),
        Command::Devices(args) => args.run(admin::devices),
        Command::Status(args) => args.run(|client, _, output| admin::status(client, output)),
        Command::Health(args) => args.run(|client, _, output| admin::health(client, output)),
        Command::RebuildCatalog(args) => serve::rebuild_catalog(&args.own, args.output),
        Command::Lab(args) => lab::run(args),
        Command::Completions { shell } => print_completions(shell),
    };
    result.map_or_else(|error| exit::report(&error), |()| ExitCode::SUCCESS)
}

fn print_completions(shell: clap_complete::Shell) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Command::command(), "tannery", &mut script);
    Ok(std::io::stdout().write_all(&script)?)
}

/// A share from 0 to 1, written as `0.05` or `5%`.
fn parse_rate(text: &str) -> Result<f64, String> {
    let (number, whole) = text.trim().strip_suffix('%').map_or((text, 1.0), |percent| (percent, 100.0));
    let rate = number
        .trim()
        .parse::<f64>()
        .ok()
        .map(|number| number / whole)
        .filter(|rate| (0.0..=1.0).contains(rate));
    rate.ok_or_else(|| "write a rate from 0 to 1, such as 0.05, or from 0% to 100%".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_commands_are_consistent() {
        Command::command().debug_assert();
    }

    #[test]
    fn rates_are_fractions_or_percentages() {
        assert_eq!(["5%", "0.05", "5 %"].map(parse_rate), [const { Ok(0.05) }; 3]);
        assert!(["5", "150%", "-1%", "NaN", ""].into_iter().all(|text| parse_rate(text).is_err()));
    }
}

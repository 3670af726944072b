//! The command line.

mod admin;
mod advice;
mod buckets;
mod client;
mod demo;
mod download;
mod exit;
mod get;
mod init;
mod interrupt;
mod lab;
mod messages;
mod moves;
mod numbers;
mod output;
mod policies;
mod progress;
mod put;
mod repair;
mod salvage;
mod sealing;
mod serve;
mod settings;
mod unaccounted;
mod users;

use std::io::Write;
use std::process::ExitCode;

use clap::{Args, CommandFactory, FromArgMatches, Parser};
use client::{Client, Connection};
use output::Output;

/// Storage on locally correctable expander codes: read any symbol correctly from a small part of
/// a damaged codeword.
#[derive(Debug, Parser)]
#[command(name = "tannery", version, after_help = format!("Start with `tannery demo`, or with `tannery init DISK...` for a real store.\n\n{}", exit::HELP))]
enum Command {
    /// Write, corrupt, read and repair a message on a temporary server
    Demo(Local<demo::DemoArgs>),
    /// Set up a store on real disks: its settings, keys and tokens
    Init(Local<init::InitArgs>),
    /// Run the storage service
    Serve(serve::ServeArgs),
    /// Store files, a folder or a pipe
    Put(Remote<put::PutArgs>),
    /// Fetch a message
    Get(Remote<get::GetArgs>),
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
    Repair(Remote<repair::RepairArgs>),
    /// Vouch for whole messages from a small sample of their records
    Audit(Remote<sealing::AuditArgs>),
    /// Make every blob as the settings now want it: their parity, their devices, the newest key
    #[command(after_help = "Examples:\n  tannery migrate --dry-run\n  tannery migrate")]
    Migrate(Remote<crate::http::MigrateOptions>),
    /// Merge small packs, and purge the bytes of deleted objects from them, now
    #[command(after_help = "The server does this by itself as it falls due.\n\nExample:\n  tannery compact")]
    Compact(Remote<Nothing>),
    /// List the buckets with their usage, or set one's versioning and quota
    Buckets(Remote<buckets::BucketsArgs>),
    /// List, add and remove the users of the S3 port, and give them rights
    Users(Remote<users::UsersArgs>),
    /// Add policies in Amazon's language, attach them to users and groups, and check a request against them
    Policies(Remote<policies::PoliciesArgs>),
    /// List, add and remove groups of users
    Groups(Remote<policies::GroupsArgs>),
    /// Show, add, replace, drain or simulate devices
    Devices(Remote<admin::DevicesArgs>),
    /// Show whether the server is ready, and what it holds
    #[command(after_help = "Example:\n  tannery status --url http://127.0.0.1:8081")]
    Status(Remote<Nothing>),
    /// Check that the server answers, for container health checks
    Health(Remote<Nothing>),
    /// List or purge the versions that lie on the devices and belong to no message
    Unaccounted(Remote<unaccounted::UnaccountedArgs>),
    /// Make a key for sealing messages
    Keygen(Local<sealing::KeygenArgs>),
    /// Rebuild a lost catalog from the log on the devices; with SQLite, stop the server first
    #[command(after_help = "Example:\n  tannery rebuild-catalog --data-dir /var/lib/tannery")]
    RebuildCatalog(Local<serve::RebuildArgs>),
    /// Write a consistent copy of the catalog to a new file, also while the server runs
    #[command(after_help = "Example:\n  tannery backup-catalog catalog-copy.db")]
    BackupCatalog(Local<serve::BackupArgs>),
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
    let command = match parse() {
        Ok(command) => command,
        Err(error) => return report_usage(&error),
    };
    // The server says this in its log, which may have to be JSON.
    if !matches!(command, Command::Serve(_)) {
        crate::config::unknown_variables().iter().for_each(|warning| output::warn(warning));
    }
    let result = match command {
        Command::Demo(args) => demo::run(args.own, args.output),
        Command::Init(args) => init::init(&args.own, args.output),
        Command::Serve(args) => serve::serve(args),
        Command::Put(args) => args.run(put::put),
        Command::Get(args) => args.run(get::get),
        Command::Symbol(args) => args.run(messages::symbol),
        Command::Ls(args) => args.run(messages::list),
        Command::Info(args) => args.run(messages::info),
        Command::Rm(args) => args.run(messages::remove),
        Command::Corrupt(args) => args.run(admin::corrupt),
        Command::Repair(args) => args.run(repair::repair),
        Command::Audit(args) => args.run(sealing::audit),
        Command::Unaccounted(args) => args.run(unaccounted::run),
        Command::Keygen(args) => sealing::keygen(&args.own, args.output),
        Command::Devices(args) => args.run(admin::devices),
        Command::Status(args) => args.run(|client, _, output| admin::status(client, output)),
        Command::Health(args) => args.run(|client, _, output| admin::health(client, output)),
        Command::RebuildCatalog(args) => serve::rebuild_catalog(&args.own, args.output),
        Command::Migrate(args) => args.run(moves::migrate),
        Command::Compact(args) => args.run(|client, _, output| moves::compact(client, output)),
        Command::Buckets(args) => args.run(buckets::run),
        Command::Users(args) => args.run(users::run),
        Command::Policies(args) => args.run(policies::policies),
        Command::Groups(args) => args.run(policies::groups),
        Command::BackupCatalog(args) => serve::backup_catalog(&args.own, args.output),
        Command::Lab(args) => lab::run(args),
        Command::Completions { shell } => print_completions(shell),
    };
    result.map_or_else(|error| exit::report(&error), |()| ExitCode::SUCCESS)
}

fn parse() -> Result<Command, clap::Error> {
    Command::from_arg_matches(&numbers::accept_grouped_digits(Command::command()).try_get_matches()?)
}

/// Prints help, or what is wrong with the arguments. Clap quotes them as they are, so its colours are kept
/// only where all that it may quote is harmless.
fn report_usage(error: &clap::Error) -> ExitCode {
    let variables = ["TANNERY_URL", "TANNERY_CONFIG"].into_iter().filter_map(std::env::var_os);
    let mut quotable = std::env::args_os().chain(variables).map(|word| word.to_string_lossy().into_owned());
    let plain = error.render().to_string();
    match (quotable.all(|word| output::visible(&word) == word), error.use_stderr()) {
        (true, _) => _ = error.print(),
        (false, true) => output::complain(plain.trim_end()),
        (false, false) => _ = plain.trim_end().lines().try_for_each(|line| output::say!("{line}")),
    }
    ExitCode::from(if error.use_stderr() { exit::Exit::Usage as u8 } else { 0 })
}

fn print_completions(shell: clap_complete::Shell) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Command::command(), "tannery", &mut script);
    Ok(std::io::stdout().write_all(&script)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_commands_are_consistent() {
        Command::command().debug_assert();
    }
}

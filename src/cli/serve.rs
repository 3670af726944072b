//! Commands that work on the data directory itself: `serve`, `rebuild-catalog` and `backup-catalog`.

use std::io::IsTerminal;
use std::sync::Arc;
use std::time::Duration;

use rustix::fs::Mode;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::prelude::*;

use super::output::{Output, complain, say};
use super::progress::Meter;
use super::settings::ConfigArgs;
use crate::code::InstructionSet;
use crate::config::{Config, LogFormat};
use crate::host::RealHost;
use crate::http::Server;
use crate::service;

/// If standard error is stuck, log lines beyond this many are dropped rather than stall requests.
const QUEUED_LOG_LINES: usize = 16_384;

/// Blocking work still running after the drain, such as a repair, is abandoned as in a crash.
const BLOCKING_GRACE: Duration = Duration::from_millis(200);

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  tannery serve
  tannery serve --config config/tannery.toml --log-format json
  TANNERY_API_TOKEN=... tannery serve --listen 0.0.0.0:8080 --data-dir /var/lib/tannery")]
pub struct ServeArgs {
    #[command(flatten)]
    source: ConfigArgs,
    /// The address and port [default: 127.0.0.1:8080]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// Listen beyond loopback even though TANNERY_API_TOKEN is not set
    #[arg(long)]
    allow_unauthenticated: bool,
    /// The form of the log on standard error [default: text]
    #[arg(long, value_name = "FORMAT", value_parser = ["text", "json"])]
    log_format: Option<String>,
}

pub fn serve(args: ServeArgs) -> anyhow::Result<()> {
    create_privately();
    let mut config = args.source.load()?;
    config.allow_unauthenticated |= args.allow_unauthenticated;
    for (key, value) in [("listen", args.listen), ("log_format", args.log_format)] {
        if let Some(value) = value {
            config.set(key, &[value], format!("--{}", key.replace('_', "-")))?;
        }
    }
    let _log = start_log(&config)?;
    crate::config::unknown_variables().iter().for_each(|warning| tracing::warn!("{warning}"));
    config.instruction_set.map(InstructionSet::force).transpose()?;
    raise_file_limit();
    let runtime = tokio::runtime::Runtime::new()?;
    let result = runtime.block_on(async {
        let (mut terminate, mut interrupt) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let mut hang_ups = signal(SignalKind::hangup())?;
        tokio::spawn(async move {
            while hang_ups.recv().await.is_some() {
                tracing::info!(
                    "got SIGHUP; the certificate and the audit log follow their files anyway, and other settings need a restart"
                );
            }
        });
        let token_file =
            config.admin_token.is_none().then(|| config.admin_token_path().display().to_string());
        let mut stop = std::pin::pin!(async {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
        });
        let server = tokio::select! {
            server = Server::start(config) => server?,
            () = &mut stop => return Ok(()),
        };
        let scheme = server.scheme();
        if let Some(address) = server.s3_address()? {
            tracing::info!("serving S3 on {scheme}://{address}");
        }
        tracing::info!(admin_token_file = token_file, "listening on {scheme}://{}", server.address()?);
        // Whatever is not a terminal is a log, or feeds one.
        if std::io::stdout().is_terminal()
            && std::io::stderr().is_terminal()
            && let Some(link) = server.sign_in_link()
        {
            complain(&format!(
                "\nOpen this link to use the web page as the admin. It works once:\n\n    {link}\n"
            ));
        }
        server.run(stop).await;
        tracing::info!("stopped");
        Ok(())
    });
    runtime.shutdown_timeout(BLOCKING_GRACE);
    result
}

#[derive(Debug, clap::Args)]
pub struct RebuildArgs {
    #[command(flatten)]
    source: ConfigArgs,
    /// Restore what can be read although some versions lack their key. A message may then get an older version
    #[arg(long)]
    ignore_missing_keys: bool,
    /// Go by the shards alone, if the log is damaged beyond recovery. Deletions, locks, tags and users may be lost
    #[arg(long)]
    ignore_log: bool,
    /// Believe a log whose latest segments have no seal, as a server without the key writes them
    #[arg(long)]
    trust_unsealed: bool,
}

pub fn rebuild_catalog(args: &RebuildArgs, output: Output) -> anyhow::Result<()> {
    create_privately();
    let config = args.source.load()?;
    let leniency = service::Leniency {
        ignores_missing_keys: args.ignore_missing_keys,
        ignores_log: args.ignore_log,
        trusts_unsealed: args.trust_unsealed,
    };
    let _log = start_log(&config)?;
    config.instruction_set.map(InstructionSet::force).transpose()?;
    let runtime = tokio::runtime::Runtime::new()?;
    let progress = service::Progress::default();
    let rebuild = service::rebuild_catalog(&config, Arc::new(RealHost), leniency, progress.clone());
    let rebuilt =
        Meter::start("Reading the devices").follow(|| Some(progress.share()), || runtime.block_on(rebuild));
    runtime.shutdown_timeout(BLOCKING_GRACE);
    let rebuilt = rebuilt?;
    output.show(&serde_json::to_string(&rebuilt)?, || {
        say!(
            "Messages restored: {}. Already known: {}. Older versions: {}.",
            rebuilt.restored,
            rebuilt.known,
            rebuilt.superseded
        )?;
        if rebuilt.unsealed > 0 {
            say!("Of those restored, {} are not sealed, so anyone with access to the devices could have written them.", rebuilt.unsealed)?;
        }
        rebuilt.skipped.iter().try_for_each(|skipped| say!("Left alone: {skipped}"))
    })
}

#[derive(Debug, clap::Args)]
pub struct BackupArgs {
    /// The file to make: a SQLite database, or for PostgreSQL the output of pg_dump
    file: std::path::PathBuf,
    #[command(flatten)]
    source: ConfigArgs,
}

pub fn backup_catalog(args: &BackupArgs, output: Output) -> anyhow::Result<()> {
    let (address, target) = (args.source.load()?.catalog_address(), std::path::absolute(&args.file)?);
    let folder = target.parent().unwrap_or(&target);
    let copy = || -> anyhow::Result<()> {
        anyhow::ensure!(!target.exists(), "it exists already");
        let copy =
            super::interrupt::temporary(|| tempfile::Builder::new().prefix(".tannery-").tempfile_in(folder))?;
        tokio::runtime::Runtime::new()?.block_on(address.copy_to(copy.path()))?;
        copy.as_file().sync_all()?;
        copy.persist_noclobber(&target).map_err(|failure| failure.error)?;
        Ok(std::fs::File::open(folder)?.sync_all()?)
    };
    copy().map_err(|error| {
        error.context(format!("did not copy the catalog {address} to {}", target.display()))
    })?;
    let json = serde_json::json!({ "file": target.to_string_lossy() }).to_string();
    output.show(&json, || say!("Copied the catalog to {}.", target.display()))
}

/// The log is flushed when the guard is dropped.
fn start_log(config: &Config) -> anyhow::Result<WorkerGuard> {
    let (writer, guard) =
        NonBlockingBuilder::default().buffered_lines_limit(QUEUED_LOG_LINES).finish(std::io::stderr());
    let filter: tracing_subscriber::filter::Targets = config.log.parse()?;
    let lines = tracing_subscriber::fmt::layer().with_writer(writer).with_target(false);
    let lines = match config.log_format {
        LogFormat::Text => {
            lines.with_ansi(std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none()).boxed()
        }
        LogFormat::Json => lines.json().flatten_event(true).with_span_list(false).boxed(),
    };
    // `s3s` logs whole requests, and `sqlx` the lines of `.pgpass` that it cannot parse.
    let no_secrets = tracing_subscriber::filter::filter_fn(|event| {
        let quotes_passwords = event.target().ends_with("::pgpass") && event.fields().field("line").is_some();
        !event.target().starts_with("s3s") && !quotes_passwords
    });
    let lines = lines.with_filter(filter).with_filter(no_secrets);
    tracing_subscriber::registry().with(lines).with(service::EventList::layer()).try_init()?;
    Ok(guard)
}

/// Whatever this process makes from now on is closed to other accounts, also what SQLite makes for it.
pub(super) fn create_privately() {
    rustix::process::umask(Mode::RWXG | Mode::RWXO);
}

/// Each upload has a file open on every device, which the usual soft limit of 1,024 does not allow for.
fn raise_file_limit() {
    let limit = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
        tracing::debug!(%error, "could not raise the limit on open files");
    }
}

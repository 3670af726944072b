//! `keygen` and `audit`.

use std::io;
use std::path::PathBuf;

use anyhow::ensure;
use indicatif::{ProgressBar, ProgressStyle};
use reqwest::Method;

use super::client::Client;
use super::exit::{Exit, Failure};
use super::output::{Output, counted, grouped, say, table, warn};
use crate::blob::Key;
use crate::http::VersionOption;
use crate::id::MessageId;
use crate::service::{AuditReport, Verdict};

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  tannery keygen tannery.key && TANNERY_KEY_FILE=tannery.key tannery serve
  tannery keygen new.key && cat new.key >> tannery.key      # the last key seals, and all open")]
pub struct KeygenArgs {
    /// The file to create
    file: PathBuf,
}

pub fn keygen(args: &KeygenArgs, output: Output) -> anyhow::Result<()> {
    let path = args.file.display();
    let key = Key::generate(&args.file).map_err(|error| match error.kind() {
        io::ErrorKind::AlreadyExists => {
            Failure::new(Exit::Usage, format!("{path} exists, and a key is never written over a file"))
        }
        _ => Failure::new(Exit::Failed, format!("cannot write {path}: {error}")),
    })?;
    output.show(&serde_json::json!({ "file": path.to_string(), "key_id": key.id() }).to_string(), || {
        say!(
            "Wrote the key with id {} to {path}. To seal new messages, set TANNERY_KEY_FILE to that file.",
            key.id()
        )?;
        say!("Losing the key loses the data: keep a copy somewhere other than the devices.")
    })
}

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  tannery audit report
  tannery audit --all")]
#[command(group = clap::ArgGroup::new("which").required(true))]
pub struct AuditArgs {
    /// The messages
    #[arg(group = "which", value_name = "ID")]
    ids: Vec<MessageId>,
    #[command(flatten)]
    version: VersionOption,
    /// Audit every message, old versions too
    #[arg(long, group = "which", conflicts_with = "version")]
    all: bool,
}

impl Client {
    pub(super) fn audit(&self, id: &str, version: VersionOption) -> anyhow::Result<AuditReport> {
        Ok(self
            .call(self.request(Method::POST, &["v1", "admin", "messages", id, "audit"]).query(&version))?
            .body)
    }
}

pub fn audit(client: &Client, args: AuditArgs, output: Output) -> anyhow::Result<()> {
    let ids: Vec<(String, VersionOption)> = match args.all {
        true => client.all_versions()?.into_iter().map(|(info, version)| (info.id, version)).collect(),
        false => args.ids.iter().map(|id| (id.as_str().into(), args.version)).collect(),
    };
    let bar = ProgressBar::new(ids.len() as u64)
        .with_style(ProgressStyle::with_template("{wide_bar} {pos}/{len} messages, {eta} left")?);
    let (mut reports, mut first_error) = (Vec::new(), None);
    for (id, version) in bar.wrap_iter(ids.iter()) {
        match client.audit(id, *version) {
            Ok(report) => reports.push(report),
            Err(error) => match error.downcast_ref::<Failure>().map(|failure| failure.exit) {
                Some(Exit::NotFound) if args.all => {}
                Some(Exit::NotFound | Exit::Failed) if ids.len() > 1 => {
                    bar.suspend(|| warn(&format!("{id}: {error:#}")));
                    first_error.get_or_insert(error.context("not every message could be audited"));
                }
                _ => return Err(error),
            },
        }
    }
    bar.finish_and_clear();
    output.show(&serde_json::json!({ "audits": reports }).to_string(), || show(&reports))?;
    let uncertain = reports.iter().filter(|report| report.verdict == Verdict::Uncertain).count();
    let advice =
        format!("{} could not be vouched for; `tannery repair` settles it", counted(uncertain, "message"));
    ensure!(uncertain == 0, Failure::new(Exit::Damaged, advice));
    first_error.map_or(Ok(()), Err)
}

fn show(reports: &[AuditReport]) -> io::Result<()> {
    let row = |report: &AuditReport| {
        [
            format!("{:?}", report.verdict).to_lowercase(),
            grouped(report.queries).to_string(),
            grouped(report.failures).to_string(),
            format!("{:.1}%", 100.0 * report.damage_bound),
            if report.sealed { "yes" } else { "no" }.into(),
            super::messages::versioned(&report.id, report.version.as_deref()),
        ]
    };
    table(
        ["VERDICT", ">QUERIES", ">FAILURES", ">DAMAGE BELOW", "SEALED", "ID"],
        &reports.iter().map(row).collect::<Vec<_>>(),
    )?;
    let mut assumptions: Vec<&str> = reports.iter().map(|report| report.assumes.as_str()).collect();
    assumptions.sort_unstable();
    assumptions.dedup();
    assumptions.into_iter().try_for_each(|assumption| say!("\n{assumption}"))
}

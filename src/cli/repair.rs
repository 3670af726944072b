//! `repair`.

use std::io;

use anyhow::ensure;
use reqwest::Method;

use super::client::{Client, Reply};
use super::exit::{Exit, Failure, Tally};
use super::messages::versioned;
use super::output::{Output, counted, say};
use super::progress::Meter;
use crate::http::VersionOption;
use crate::id::MessageId;
use crate::service::{RepairReport, TaskKind};

/// For the estimate: what a message costs besides its bytes.
const MESSAGE_OVERHEAD_BYTES: u64 = 64 << 10;

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  tannery repair report --dry-run
  tannery repair report
  tannery repair --all")]
#[command(group = clap::ArgGroup::new("which").required(true))]
pub struct RepairArgs {
    /// The message
    #[arg(group = "which")]
    id: Option<MessageId>,
    #[command(flatten)]
    version: VersionOption,
    /// Check and repair every message, old versions too
    #[arg(long, group = "which", conflicts_with = "version")]
    all: bool,
    /// Count the damage, and write nothing
    #[arg(long)]
    dry_run: bool,
}

impl Client {
    pub(super) fn repair(
        &self,
        id: &MessageId,
        version: VersionOption,
        dry_run: bool,
    ) -> anyhow::Result<Reply<RepairReport>> {
        let request = self.request(Method::POST, &["v1", "admin", "messages", id.as_str(), "repair"]);
        self.call(request.query(&version).query(&[("dry_run", dry_run)]))
    }
}

pub fn repair(client: &Client, args: RepairArgs, output: Output) -> anyhow::Result<()> {
    let meter = Meter::start(if args.dry_run { "Checking" } else { "Repairing" });
    let Some(id) = args.id else { return repair_all(client, args.dry_run, meter, output) };
    let share = || client.task_share(TaskKind::Repair, id.as_str());
    let Reply { body: report, json } =
        meter.follow(share, || client.repair(&id, args.version, args.dry_run))?;
    drop(meter);
    output.show(&json, || describe("", &report))?;
    check_reach(&report)
}

fn repair_all(client: &Client, dry_run: bool, meter: Meter, output: Output) -> anyhow::Result<()> {
    let messages = client.all_versions()?;
    let total: u64 = messages.iter().map(|(info, _)| info.stored_bytes + MESSAGE_OVERHEAD_BYTES).sum();
    let (mut tally, mut reports, mut checked, mut done) = (Tally::default(), Vec::new(), 0, 0.0);
    for (info, version) in messages {
        let weight = (info.stored_bytes + MESSAGE_OVERHEAD_BYTES) as f64 / total as f64;
        let id = MessageId::try_from(info.id).map_err(anyhow::Error::msg)?;
        let name = versioned(&id.to_string(), info.version.as_deref());
        let share = || Some(done + weight * client.task_share(TaskKind::Repair, id.as_str())?);
        let result = meter.follow(share, || client.repair(&id, version, dry_run));
        done += weight;
        meter.set(done);
        let was_deleted = |error: &anyhow::Error| {
            error.downcast_ref().is_some_and(|failure: &Failure| failure.exit == Exit::NotFound)
        };
        if result.as_ref().is_err_and(was_deleted) {
            continue;
        }
        checked += 1;
        let Some(Reply { body: report, .. }) = meter.suspend(|| tally.record(&name, result))? else {
            continue;
        };
        if !output.json && (report.repaired > 0 || !report.lying_devices.is_empty()) {
            meter.suspend(|| describe(&format!("{name}: "), &report))?;
        }
        meter.suspend(|| tally.record(&name, check_reach(&report)))?;
        reports.push((id, info.version, report));
    }
    drop(meter);
    let damaged = reports.iter().filter(|(.., report)| report.repaired > 0).count();
    let with_id = |(id, version, report): &(MessageId, Option<String>, RepairReport)| {
        let mut json = serde_json::json!(report);
        json["id"] = id.as_str().into();
        version.iter().for_each(|version| json["version"] = version.as_str().into());
        json
    };
    let json = serde_json::json!({ "repairs": reports.iter().map(with_id).collect::<Vec<_>>() });
    let verb = if dry_run { "would repair" } else { "repaired" };
    output
        .show(&json.to_string(), || say!("Checked {}, and {verb} {damaged}.", counted(checked, "message")))?;
    tally.finish("of them could not be made whole")
}

fn describe(heading: &str, report: &RepairReport) -> io::Result<()> {
    let verb = if report.dry_run { "Would repair" } else { "Repaired" };
    match report.repaired {
        0 => say!("{heading}Found nothing to repair."),
        _ => say!(
            "{heading}{verb} {} in {}.",
            counted(report.repaired, "symbol"),
            counted(report.shards, "shard")
        ),
    }?;
    let name = |device| say!("{heading}Device {device} returned wrong symbols under valid checksums.");
    report.lying_devices.iter().try_for_each(name)
}

fn check_reach(report: &RepairReport) -> anyhow::Result<()> {
    let shards = counted(report.unreachable_shards, "shard");
    let failure =
        Failure::new(Exit::Damaged, format!("{shards} could not be reached; see `tannery devices`"));
    ensure!(report.unreachable_shards == 0, failure);
    Ok(())
}

//! `corrupt`, `devices`, `status` and `health`.

use std::io;
use std::time::Duration;

use anyhow::ensure;
use bytesize::ByteSize;
use reqwest::Method;

use super::client::{Client, Reply};
use super::exit::{Exit, Failure};
use super::numbers::parse_rate;
use super::output::{Output, counted, grouped, say, table};
use super::progress::Meter;
use crate::blob::faults::{FaultKind, Mask, Pattern};
use crate::catalog::MemberRole;
use crate::device::Duty;
use crate::device::{DeviceState, SimulatedState, Simulation};
use crate::http::{DeviceList, VersionOption};
use crate::id::MessageId;
use crate::service::{Corrupted, Corruption, DeviceReport, Replacement, Status, TaskKind, Totals};

#[derive(Debug, clap::Args)]
#[command(after_help = "The faults are simulated: no shard changes, and --clear undoes them.

Examples:
  tannery corrupt report --rate 5%
  tannery corrupt report --rate 0.15 --kind erase --pattern burst
  tannery corrupt report --pattern forged --target 1000
  tannery corrupt report --clear")]
#[command(group = clap::ArgGroup::new("extent").required(true))]
pub struct CorruptArgs {
    /// The message
    id: MessageId,
    #[command(flatten)]
    version: VersionOption,
    /// The share of each codeword to hit, as 5% or 0.05
    #[arg(long, group = "extent", value_parser = parse_rate)]
    rate: Option<f64>,
    /// How many positions of each codeword to hit
    #[arg(long, group = "extent")]
    count: Option<usize>,
    /// Which positions of each codeword to hit, separated by commas
    #[arg(long, group = "extent", value_delimiter = ',')]
    positions: Option<Vec<usize>>,
    /// The symbol to attack, for the patterns neighborhood, forged and crafted
    #[arg(long, group = "extent")]
    target: Option<u64>,
    /// Remove all injected faults instead
    #[arg(long, group = "extent")]
    clear: bool,
    /// Hit only this codeword
    #[arg(long)]
    codeword: Option<u64>,
    /// How the faulty positions read
    #[arg(long, value_enum, default_value_t)]
    kind: FaultKind,
    /// What is XORed into them
    #[arg(long, value_enum, default_value_t)]
    mask: Mask,
    /// Where they go
    #[arg(long, value_enum, default_value_t)]
    pattern: Pattern,
    /// Replay an injection
    #[arg(long)]
    seed: Option<u64>,
}

pub fn corrupt(client: &Client, args: CorruptArgs, output: Output) -> anyhow::Result<()> {
    let CorruptArgs {
        id,
        version,
        rate,
        count,
        positions,
        target,
        clear,
        codeword,
        kind,
        mask,
        pattern,
        seed,
    } = args;
    if clear {
        client.send(
            client
                .request(Method::DELETE, &["v1", "admin", "messages", id.as_str(), "faults"])
                .query(&version),
        )?;
        return output.show(r#"{"cleared":true}"#, || say!("Cleared the injected faults."));
    }
    let corruption = Corruption { rate, count, positions, codeword, kind, mask, pattern, target, seed };
    let Reply { body, json } = client.corrupt(&id, version, &corruption)?;
    output.show(&json, || say!("Corrupted {} (seed {}).", counted(body.corrupted, "position"), body.seed))
}

impl Client {
    pub(super) fn corrupt(
        &self,
        id: &MessageId,
        version: VersionOption,
        corruption: &Corruption,
    ) -> anyhow::Result<Reply<Corrupted>> {
        self.call(
            self.request(Method::POST, &["v1", "admin", "messages", id.as_str(), "corrupt"])
                .query(&version)
                .json(corruption),
        )
    }
}

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  tannery devices
  tannery devices set 3 offline
  tannery devices set 3 lying
  tannery devices set 3 online --latency-ms 20 --error-rate 1%
  tannery devices replace 3
  tannery devices drain 3
  tannery devices drain {0..15}
  tannery devices add")]
pub struct DevicesArgs {
    #[command(subcommand)]
    action: Option<DeviceAction>,
}

#[derive(Debug, clap::Subcommand)]
enum DeviceAction {
    /// Simulate a state; `set N online` returns a device to normal
    Set {
        /// The device's number
        device: u64,
        /// Its state
        state: SimulatedState,
        /// Added to each batch of reads and to each commit
        #[arg(long, default_value_t)]
        latency_ms: u64,
        /// The chance that a read or a commit fails, as 1% or 0.01
        #[arg(long, default_value_t, value_parser = parse_rate)]
        error_rate: f64,
    },
    /// Take into use the empty directories or buckets that were added to the settings
    Add,
    /// Move everything off some devices, so that they may be unplugged
    Drain {
        /// Their numbers
        #[arg(required = true, value_name = "DEVICE", value_delimiter = ',')]
        devices: Vec<u64>,
    },
    /// Take an empty directory or bucket into use as this device, and rebuild its shards
    Replace {
        /// The device's number
        device: u64,
    },
}

pub fn devices(client: &Client, args: DevicesArgs, output: Output) -> anyhow::Result<()> {
    match args.action {
        None => {
            let Reply::<DeviceList> { body, json } =
                client.call(client.request(Method::GET, &["v1", "admin", "devices"]))?;
            output.show(&json, || show_devices(&body.devices))
        }
        Some(DeviceAction::Set { device, state, latency_ms, error_rate }) => {
            let request = client.request(Method::PUT, &["v1", "admin", "devices", &device.to_string()]);
            let Reply { body, json } =
                client.call(request.json(&Simulation { state, latency_ms, error_rate }))?;
            output.show(&json, || show_devices(&[body]))
        }
        Some(DeviceAction::Add) => super::moves::add(client, output),
        Some(DeviceAction::Drain { devices }) => super::moves::drain(client, devices, output),
        Some(DeviceAction::Replace { device }) => {
            let request =
                client.request(Method::POST, &["v1", "admin", "devices", &device.to_string(), "replace"]);
            let share = || client.task_share(TaskKind::Replace, &device.to_string());
            let Reply::<Replacement> { body, json } =
                Meter::start("Rebuilding shards").follow(share, || client.call(request))?;
            output.show(&json, || {
                say!("Device {device} is in use. Rebuilt {}.", counted(body.rebuilt, "shard"))
            })?;
            let failed = format!(
                "{} could not be rebuilt; the server's log names them",
                counted(body.failed, "shard")
            );
            ensure!(body.failed == 0, Failure::new(Exit::Damaged, failed));
            Ok(())
        }
    }
}

fn show_devices(devices: &[DeviceReport]) -> io::Result<()> {
    let row = |report: &DeviceReport| {
        let mut state = match report.state {
            _ if report.duty == Duty::Drained => "drained".into(),
            _ if report.duty == Duty::New => "new".into(),
            DeviceState::Online if report.duty == Duty::Draining => "draining".into(),
            DeviceState::ReadOnly => "read-only".into(),
            state => format!("{state:?}").to_lowercase(),
        };
        if report.latency_ms > 0 || report.error_rate > 0.0 {
            state += &format!(" (simulated: +{} ms, fails {})", report.latency_ms, report.error_rate);
        } else if report.simulated != SimulatedState::Online {
            state += if report.absent { " (real, and simulated)" } else { " (simulated)" };
        }
        [
            report.device.to_string(),
            state,
            report.shards.map_or("-".into(), |shards| grouped(shards).to_string()),
            report.used_bytes.map_or("-".into(), |bytes| ByteSize(bytes).to_string()),
            report.free_bytes.map_or("-".into(), |bytes| ByteSize(bytes).to_string()),
            grouped(report.read_errors + report.checksum_errors + report.write_errors).to_string(),
            grouped(report.lies).to_string(),
            report.zone.clone().unwrap_or("-".into()),
            report.location.clone(),
        ]
    };
    table(
        [">DEVICE", "STATE", ">SHARDS", ">USED", ">FREE", ">ERRORS", ">LIES", "ZONE", "LOCATION"],
        &devices.iter().map(row).collect::<Vec<_>>(),
    )?;
    for report in devices {
        // A server of an earlier release gives only the problem.
        let problem =
            report.problem.iter().filter(|_| report.warnings.is_empty() && report.duty != Duty::Drained);
        report.warnings.iter().chain(problem).try_for_each(|warning| say!("warning: {warning}"))?;
    }
    Ok(())
}

pub fn status(client: &Client, output: Output) -> anyhow::Result<()> {
    let Reply { body: Status { version, readiness, totals, warnings, outlook, cluster, .. }, json } =
        client.call(client.request(Method::GET, &["v1", "status"]))?;
    output.show(&json, || {
        say!(
            "server    Tannery {version} at {}, {}",
            client.url,
            if readiness.ready { "ready" } else { "not ready" }
        )?;
        for node in &cluster.nodes {
            let state = match &node.version {
                Some(version) => format!(
                    "up with {} of {} online, release {version}",
                    node.devices_online,
                    counted(node.devices as u64, "device")
                ),
                None => "down".into(),
            };
            say!("node      {} is {state}", node.node)?;
        }
        for member in &cluster.catalog_members {
            let role = match member.role {
                MemberRole::Primary => "the primary",
                MemberRole::Standby => "a standby",
                MemberRole::Down => "down",
            };
            say!("catalog   {} is {role}", member.host)?;
        }
        say!(
            "devices   {} of {} online; a write needs {}",
            readiness.devices_online,
            readiness.devices,
            readiness.devices_needed
        )?;
        say!("code      {}", outlook.protection)?;
        say!("now       {}", outlook.tolerance)?;
        let Totals { messages, degraded, unreadable, .. } = totals;
        say!(
            "messages  {}, of which {} degraded and {} unreadable",
            grouped(messages),
            grouped(degraded),
            grouped(unreadable)
        )?;
        say!("size      {}, stored as {}", ByteSize(totals.message_bytes), ByteSize(totals.stored_bytes))?;
        outlook
            .free_bytes
            .iter()
            .try_for_each(|&free| say!("room      for about {} more", ByteSize(free)))?;
        if outlook.healing_blobs > 0 {
            let pace = outlook.healing_rate.zip(outlook.healing_seconds_left).map(|(rate, left)| {
                format!(
                    ", at {}/s with about {} left",
                    ByteSize(rate),
                    indicatif::HumanDuration(Duration::from_secs(left))
                )
            });
            say!(
                "healing   {} of {}{}",
                counted(outlook.healing_blobs, "blob"),
                ByteSize(outlook.healing_bytes),
                pace.unwrap_or_default()
            )?;
        }
        if outlook.makeshift_blobs > 0 {
            say!("moving    {} to all nodes, once those are up", counted(outlook.makeshift_blobs, "blob"))?;
        }
        outlook.last_scrub.iter().try_for_each(|time| say!("scrubbed  until {time}"))?;
        for key in &outlook.keys {
            let age = if key.newest { "the newest" } else { "old; `tannery migrate` frees it" };
            say!(
                "key       {} seals {} in {} ({age})",
                key.id,
                counted(key.blobs, "blob"),
                counted(key.messages, "message")
            )?;
        }
        readiness.catalog_problem.iter().try_for_each(|problem| say!("catalog   {problem}"))?;
        warnings.iter().try_for_each(|warning| say!("warning   {warning}"))
    })?;
    ensure!(
        readiness.ready,
        Failure::new(Exit::Unavailable, "the server cannot take writes; see `tannery devices`")
    );
    Ok(())
}

pub fn health(client: &Client, output: Output) -> anyhow::Result<()> {
    let json =
        client.send(client.request(Method::GET, &["healthz"]).timeout(Duration::from_secs(5)))?.text()?;
    output.show(&json, || say!("ok"))
}

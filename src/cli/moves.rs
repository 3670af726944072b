//! `migrate` and `compact`, and the actions of `devices` that move data.

use std::collections::BTreeSet;

use anyhow::ensure;
use bytesize::ByteSize;
use reqwest::Method;

use super::client::{Client, Reply};
use super::exit::{Exit, Failure};
use super::output::{Output, counted, say, spinning, warn};
use super::progress::Meter;
use crate::http::MigrateOptions;
use crate::service::{Added, CompactReport, MoveReport, TaskKind};

pub fn migrate(client: &Client, options: MigrateOptions, output: Output) -> anyhow::Result<()> {
    let request = client.request(Method::POST, &["v1", "admin", "migrate"]).query(&options);
    let share = || client.task_share(TaskKind::Migrate, "");
    report(Meter::start("Moving blobs").follow(share, || client.call(request))?, None, output)
}

pub fn compact(client: &Client, output: Output) -> anyhow::Result<()> {
    let request = client.request(Method::POST, &["v1", "admin", "compact"]);
    let Reply::<CompactReport> { body, json } = spinning("Compacting", || client.call(request))?;
    output.show(&json, || {
        let (freed, written) = (counted(body.blobs_freed, "blob"), counted(body.blobs_written, "blob"));
        say!(
            "Freed {} in {freed}, and wrote {} in {written}.",
            ByteSize(body.bytes_freed),
            ByteSize(body.bytes_written)
        )
    })?;
    check(body.failed, "could not be purged", &body.reasons)
}

pub fn drain(client: &Client, devices: Vec<u64>, output: Output) -> anyhow::Result<()> {
    let numbers = Vec::from_iter(BTreeSet::from_iter(devices).iter().map(u64::to_string));
    let (listed, noun) = (numbers.join(","), if numbers.len() == 1 { "Device" } else { "Devices" });
    let request = client.request(Method::POST, &["v1", "admin", "devices", &listed, "drain"]);
    let share = || client.task_share(TaskKind::Drain, &listed);
    let farewell = format!("{noun} {} may be unplugged, and taken out of `devices`.", numbers.join(", "));
    report(Meter::start("Draining").follow(share, || client.call(request))?, Some(farewell), output)
}

pub fn add(client: &Client, output: Output) -> anyhow::Result<()> {
    let Reply::<Added> { body, json } =
        client.call(client.request(Method::POST, &["v1", "admin", "new-devices"]))?;
    output.show(&json, || match &body.devices[..] {
        [] => say!("There is no new device. List its empty directory in `devices`, and restart the server."),
        devices => {
            say!("Devices {devices:?} are in use. `tannery migrate` spreads the older messages onto them.")
        }
    })
}

fn report(
    Reply { body, json }: Reply<MoveReport>,
    on_success: Option<String>,
    output: Output,
) -> anyhow::Result<()> {
    output.show(&json, || {
        let (blobs, freed, written) =
            (counted(body.moved, "blob"), ByteSize(body.bytes_freed), ByteSize(body.bytes_written));
        match body.dry_run {
            true => say!("Would move {blobs}: read {freed}, write about {written}, and then free {freed}.")?,
            false => say!("Moved {blobs}: wrote {written}, and freed {freed}.")?,
        }
        if body.left_as_chosen > 0 {
            say!(
                "Left {} as their writers chose; `tannery migrate --all` moves them too.",
                counted(body.left_as_chosen, "blob")
            )?;
        }
        on_success.iter().filter(|_| body.failed == 0).try_for_each(|line| say!("{line}"))
    })?;
    check(body.failed, "cannot move", &body.reasons)
}

fn check(failed: u64, verb: &str, reasons: &[String]) -> anyhow::Result<()> {
    reasons.iter().for_each(|reason| warn(reason));
    ensure!(failed == 0, Failure::new(Exit::Failed, format!("{} {verb}", counted(failed, "blob"))));
    Ok(())
}

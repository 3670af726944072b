//! Which front ends there are, which of them does a job, and which retired blobs they still read.
//!
//! A retired blob has a lease, in case another front end has just begun to read it. A command need not wait that out:
//! it calls the roll, and ends the leases on whatever nobody answers for.

use std::collections::{BTreeSet, HashSet};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use super::Blobs;
use crate::catalog::{FrontEndTable, Release};
use crate::config::Config;
use crate::device::BlobName;
use crate::service::Result;

pub(in crate::service) const REPORT_INTERVAL: Duration = Duration::from_secs(1);

/// A front end that has not reported for this long counts as gone. Should it not be, a download of its may break off.
const GONE_AFTER: Duration = Duration::from_secs(8);

const ROLL_CALL_PAUSE: Duration = Duration::from_millis(100);
const NAMES_AT_ONCE: usize = 512;

/// What a front end says of itself.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(in crate::service) struct Report {
    pub node: Option<String>,
    pub version: String,
    /// The nodes that it cannot reach.
    pub unreached: BTreeSet<String>,
    /// How many of its own devices are online.
    pub devices_online: usize,
    /// The latest roll call that it has answered, and the retired blobs that it held then.
    roll_call: u64,
    held: Vec<BlobName>,
}

#[derive(Debug)]
pub(in crate::service) struct Presence {
    blobs: Blobs,
    name: String,
    report: Mutex<Report>,
}

impl Presence {
    pub fn new(blobs: Blobs, config: &Config) -> Self {
        let node = config.node.as_ref().map(ToString::to_string);
        let name = node.clone().unwrap_or_else(|| format!("{:032x}", rand::random::<u128>()));
        let report = Report { node, version: env!("CARGO_PKG_VERSION").into(), ..Report::default() };
        Self { blobs, name, report: Mutex::new(report) }
    }

    pub async fn report(&self) -> Result<()> {
        let (Blobs { catalog, devices, holds, .. }, mut report) = (&self.blobs, self.report.lock().await);
        if !catalog.is_shared() {
            return Ok(());
        }
        let mut health = devices.health();
        health.retain(|health| health.node.is_some() && health.duty.may_have_shards());
        let unreached = health.iter().filter(|health| health.is_out_of_reach);
        report.unreached = unreached.filter_map(|health| health.node.clone()).collect();
        report.devices_online =
            health.iter().filter(|health| health.node == report.node && health.is_online()).count();
        loop {
            let json = serde_json::to_string(&*report).expect("a report has only text and numbers");
            let roll_call = self.blobs.front_ends().report_in(&self.name, &json).await?;
            if roll_call == report.roll_call {
                return Ok(());
            }
            let finders = holds.finders_so_far();
            while finders.strong_count() > 0 {
                self.blobs.host.sleep(ROLL_CALL_PAUSE).await;
                self.blobs.front_ends().report_in(&self.name, &json).await?;
            }
            let mut held = Vec::new();
            for names in holds.names().chunks(NAMES_AT_ONCE) {
                held.extend(catalog.released_among(names).await?.iter().map(|row| row.name));
            }
            (report.roll_call, report.held) = (roll_call, held);
        }
    }

    /// Whether a job that one front end does for all falls to this one. It passes to another when that is gone.
    pub async fn has_job(&self, job: &str) -> Result<bool> {
        let rank = |name: &str| *blake3::hash(format!("{job} {name}").as_bytes()).as_bytes();
        Ok(self.others().await?.iter().all(|other| rank(&self.name) < rank(other)))
    }

    /// The names of the other front ends that are there.
    pub async fn others(&self) -> Result<Vec<String>> {
        if !self.blobs.catalog.is_shared() {
            return Ok(Vec::new());
        }
        let names = self.blobs.front_ends().reports(GONE_AFTER).await?.into_iter().map(|(name, _)| name);
        Ok(names.filter(|name| *name != self.name).collect())
    }

    pub async fn leave(&self) -> Result<()> {
        if self.blobs.catalog.is_shared() {
            self.blobs.front_ends().report_out(&self.name).await?;
        }
        Ok(())
    }
}

impl Blobs {
    pub fn front_ends(&self) -> FrontEndTable {
        FrontEndTable::of(&self.catalog)
    }

    /// Those of the front ends that are there.
    pub async fn reports(&self) -> Result<Vec<Report>> {
        let reports = self.front_ends().reports(GONE_AFTER).await?;
        Ok(reports.iter().map(|(_, json)| serde_json::from_str(json).unwrap_or_default()).collect())
    }

    /// Ends the leases on the retired blobs that no front end reads, and says whether there were any.
    pub async fn end_needless_leases(&self) -> Result<bool> {
        let (mut leased, mut after) = (Vec::new(), None);
        while self.catalog.is_shared()
            && let page @ [.., last] = &self.catalog.released(after, Release::Logged).await?[..]
        {
            after = Some(last.name);
            leased.extend(page.iter().filter(|row| row.keep_until > self.catalog.now()).map(|row| row.name));
        }
        if leased.is_empty() {
            return Ok(false);
        }
        let Some(held) = self.call_roll().await? else { return Ok(false) };
        leased.retain(|name| !held.contains(name));
        for names in leased.chunks(NAMES_AT_ONCE) {
            self.front_ends().end_leases(names).await?;
        }
        Ok(!leased.is_empty())
    }

    /// The retired blobs that are held, unless some front end reports and yet does not answer.
    async fn call_roll(&self) -> Result<Option<HashSet<BlobName>>> {
        let (roll_call, began) = (self.front_ends().begin_roll_call().await?, Instant::now());
        // This front end's own report may be overdue.
        let finders = self.holds.finders_so_far();
        while began.elapsed() < 2 * GONE_AFTER {
            self.host.sleep(ROLL_CALL_PAUSE).await;
            let reports = self.reports().await?;
            if finders.strong_count() == 0 && reports.iter().all(|report| report.roll_call >= roll_call) {
                return Ok(Some(reports.into_iter().flat_map(|report| report.held).collect()));
            }
        }
        Ok(None)
    }
}

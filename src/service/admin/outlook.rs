//! What lies ahead for a store: what it survives, what still fits, and what is left to do.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::device_advice::device_advice;
use crate::blob::{CodeRequest, protection, tolerance_of};
use crate::catalog::{Finding, Tally};
use crate::code::{CodeSpec, StoredCode};
use crate::config::Config;
use crate::device::{Duty, Space};
use crate::service::Result;
use crate::service::blobs::Blobs;
use crate::service::blobs::homes::Roster;

#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct Outlook {
    /// What the code of new messages costs and survives, in plain words.
    pub protection: String,
    /// What the worst blob survives now, in one sentence.
    pub tolerance: String,
    pub device_losses_tolerated: usize,
    /// Null unless the settings name zones.
    pub zone_losses_tolerated: Option<usize>,
    /// Whether there are several devices, which all fail together because they share one file system.
    pub on_one_file_system: bool,
    /// About how many more bytes of large messages fit, or null if the devices do not say.
    pub free_bytes: Option<u64>,
    /// The blobs that are on record as lacking a shard or as damaged, and their size on the devices.
    pub healing_blobs: u64,
    pub healing_bytes: u64,
    /// The blobs that were written without some node, and that the mover will spread over all.
    pub makeshift_blobs: u64,
    /// While this front end is healing: how many of those bytes it gets through in a second.
    pub healing_rate: Option<u64>,
    pub healing_seconds_left: Option<u64>,
    /// When the scrubber last caught up, in RFC 3339 form.
    pub last_scrub: Option<String>,
    /// The keys that something is sealed under.
    pub keys: Vec<KeyUse>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct KeyUse {
    pub id: String,
    /// The messages that need it.
    pub messages: u64,
    /// The blobs that do, those of unfinished uploads included.
    pub blobs: u64,
    /// Whether new messages are sealed under it.
    pub newest: bool,
}

/// The code of a write that names none.
#[derive(Debug)]
pub struct UsualCode {
    pub protection: String,
    pub devices_needed: usize,
    pub tolerance: usize,
    allowed_failures: usize,
    is_array: bool,
    pub rate: f64,
}

impl UsualCode {
    /// Blocks. It fails if the settings ask for what cannot be built.
    pub fn of(config: &Config, shards: usize) -> Result<Self> {
        let choice = CodeRequest::default().resolve(config.parity, shards)?;
        let tolerance = tolerance_of(choice.inner, choice.graph, shards)?;
        let code = StoredCode::get(CodeSpec { inner: choice.inner, graph: choice.graph, vertices: 32 })?;
        let allowed_failures = config.allowed_failures(choice.inner, tolerance);
        Ok(Self {
            protection: protection(&code, shards),
            devices_needed: shards - allowed_failures,
            tolerance,
            allowed_failures,
            is_array: choice.inner.as_array().is_some(),
            rate: code.dimension() as f64 / code.length() as f64,
        })
    }

    /// Fewer than usual, while a cluster writes a narrower code.
    pub(super) fn devices_needed_now(&self, roster: &Roster) -> usize {
        match roster.narrower(self.tolerance, self.allowed_failures).filter(|_| self.is_array) {
            Some((_, homes)) => {
                homes.len().saturating_sub(self.allowed_failures).max(roster.shards().div_ceil(2))
            }
            None => self.devices_needed,
        }
    }
}

/// All that an outlook is made from.
pub(super) struct Facts {
    pub tallies: Vec<Tally>,
    pub healing_rate: Option<f64>,
    /// In seconds since 1970.
    pub last_scrub: Option<u64>,
}

impl Outlook {
    /// Blocks. It also returns what needs an operator.
    pub(super) fn of(config: &Config, blobs: &Blobs, facts: Facts) -> Result<(Self, Vec<String>)> {
        let roster = Roster::of(&blobs.devices);
        let (usual, spread) = (UsualCode::of(config, roster.shards())?, roster.best_spread());
        let mut worst = None;
        let mut outlook = Self {
            free_bytes: spaces(&roster)
                .and_then(|spaces| room_for_messages(&spaces, roster.shards(), usual.rate)),
            on_one_file_system: is_on_one_file_system(&roster),
            keys: key_uses(&facts.tallies, blobs),
            ..Self::default()
        };
        for (tally, profile) in facts.tallies.iter().filter_map(|tally| Some((tally, tally.blob_profile()?)))
        {
            let lost = profile.lost(&blobs.devices);
            let spare = match profile.damage().finding {
                Finding::Destroyed => 0,
                _ => tolerance_of(profile.inner, profile.graph, profile.devices.len())?
                    .saturating_sub(lost.len()),
            };
            let left: Vec<usize> = (0..profile.devices.len())
                .filter(|&shard| !lost.contains(shard))
                .map(|shard| profile.devices[shard])
                .collect();
            let zones = roster.zones_survived(&left, spare);
            worst = Some(worst.map_or((spare, zones), |(least, fewest): (usize, usize)| {
                (least.min(spare), fewest.min(zones))
            }));
            if roster.holds_makeshift(profile)? {
                outlook.makeshift_blobs += tally.blobs;
            }
            if !profile.damage().is_none() {
                outlook.healing_blobs += tally.blobs;
                outlook.healing_bytes += tally.blob_bytes;
            }
        }
        let (devices, zones) =
            worst.unwrap_or((usual.tolerance, roster.zones_survived(&spread, usual.tolerance)));
        outlook.device_losses_tolerated = devices;
        outlook.zone_losses_tolerated = (roster.zones() > 0).then_some(zones);
        outlook.tolerance = sentence(devices, zones, roster.zones());
        outlook.healing_rate = facts.healing_rate.map(|rate| rate as u64);
        outlook.healing_seconds_left =
            facts.healing_rate.map(|rate| (outlook.healing_bytes as f64 / rate).ceil() as u64);
        let time = |seconds| {
            humantime::format_rfc3339_seconds(SystemTime::UNIX_EPOCH + Duration::from_secs(seconds))
                .to_string()
        };
        outlook.last_scrub = facts.last_scrub.map(time);
        let warnings = warnings(&roster, &usual);
        Ok((Self { protection: usual.protection, ..outlook }, warnings))
    }
}

fn sentence(devices: usize, zones: usize, all_zones: usize) -> String {
    let some = if devices == 1 { "any 1 device".into() } else { format!("any {devices} devices") };
    match (devices, zones, all_zones) {
        (0, ..) => "no device may fail".into(),
        (_, _, 0) => format!("{some} may fail"),
        (_, 0, _) => format!("{some} may fail, but no whole zone"),
        _ => format!("{some}, or any {zones} of the {all_zones} zones, may fail"),
    }
}

fn warnings(roster: &Roster, usual: &UsualCode) -> Vec<String> {
    // A node that is down has one warning for all its devices.
    let reached =
        roster.0.iter().enumerate().filter(|(_, health)| health.node.is_none() || !health.is_out_of_reach);
    let faults = reached.flat_map(|(number, health)| device_advice(number, health));
    let (mut warnings, spread) = (faults.collect::<Vec<_>>(), roster.best_spread());
    if usual.tolerance == 0 {
        warnings.push("there are too few devices to survive the loss of one; list more in `devices`".into());
    }
    if is_on_one_file_system(roster) {
        warnings.push("all devices are on one file system, and fail with it; list a directory on each disk in `devices`".into());
    }
    if roster.zones() > 1 && roster.zones_survived(&spread, usual.tolerance) == 0 {
        warnings.push(
            "a zone has more of a blob's shards than it can lose; add zones, or raise the parity".into(),
        );
    } else if roster.zones() > 1
        && roster.serving().len() == spread.len()
        && roster.zones_survived(&spread, usual.allowed_failures) == 0
        && !(usual.is_array && roster.narrows_past_any_zone(usual.tolerance))
    {
        warnings.push(
            "writes stop while a zone is down; add zones, raise the parity, or lower write_margin".into(),
        );
    }
    for device in (0..roster.0.len()).filter(|&device| roster.0[device].duty == Duty::Draining) {
        warnings.push(format!(
            "device {device} is being drained; `tannery devices drain {device}` says when it may be unplugged"
        ));
    }
    warnings
}

fn is_on_one_file_system(roster: &Roster) -> bool {
    let spaces = spaces(roster).unwrap_or_default();
    spaces.len() > 1 && spaces.iter().all(|space| space.file_system == spaces[0].file_system)
}

/// Of the serving devices that are online, if they all say.
fn spaces(roster: &Roster) -> Option<Vec<Space>> {
    let online =
        roster.serving().into_iter().map(|device| &roster.0[device]).filter(|health| health.is_online());
    online.map(|health| health.space).collect()
}

/// About how many bytes of large messages fit on these devices, in blobs of `width` shards.
pub fn room_for_messages(spaces: &[Space], width: usize, rate: f64) -> Option<u64> {
    let sharers =
        |space: &Space| spaces.iter().filter(|other| other.file_system == space.file_system).count() as u64;
    let own_share =
        |space: &Space| space.free_for(crate::device::Purpose::Storing).unwrap_or(0) / sharers(space);
    let mut free: Vec<u64> = spaces.iter().map(own_share).collect();
    free.sort_unstable();
    // Each shard of a blob needs its own device, so the largest devices may never fill.
    let shards = width.min(free.len());
    let without_largest =
        |left_out: usize| free[..free.len() - left_out].iter().sum::<u64>() / (shards - left_out) as u64;
    let of_each_shard = (0..shards).map(without_largest).min()?;
    Some((of_each_shard as f64 * width as f64 * rate) as u64)
}

fn key_uses(tallies: &[Tally], blobs: &Blobs) -> Vec<KeyUse> {
    let (mut uses, newest) = (BTreeMap::new(), blobs.keys.newest().map(|key| key.id().to_string()));
    for tally in tallies {
        for id in BTreeSet::from_iter(tally.kinds.iter().filter_map(|kind| Some(kind.key?.to_string()))) {
            let unused =
                KeyUse { id: id.clone(), messages: 0, blobs: 0, newest: newest.as_ref() == Some(&id) };
            let counts = uses.entry(id).or_insert(unused);
            counts.messages += tally.messages;
            counts.blobs += tally.blobs;
        }
    }
    uses.into_values().collect()
}

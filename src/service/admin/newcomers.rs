//! Telling a location that has just been listed from a device that has lost its marker.

use std::collections::BTreeSet;

use crate::blob::CodeRequest;
use crate::catalog::{Catalog, Tally};
use crate::config::Config;
use crate::device::Devices;
use crate::service::Result;

/// The setting that lists the devices that have ever been seen with their markers.
const SEEN_KEY: &str = "devices_seen";

/// Keeps the locations that were never devices out of writes, so that they do not count as failed ones.
pub(in crate::service) async fn hold_back(
    config: &Config,
    catalog: &Catalog,
    devices: &Devices,
) -> Result<()> {
    let recorded = catalog.settings().await?.get(SEEN_KEY).and_then(|json| serde_json::from_str(json).ok());
    let recorded: BTreeSet<usize> = recorded.unwrap_or_default();
    let mut members = &recorded | &devices.present();
    // A catalog that is rebuilt, restored or from an earlier release has only its blobs to go by.
    members.extend(
        catalog.tallies().await?.iter().filter_map(Tally::blob_profile).flat_map(|blob| blob.devices.clone()),
    );
    if members != recorded {
        catalog.set(SEEN_KEY, &serde_json::to_string(&members).expect("they are numbers")).await?;
    }
    let listed = devices.serving();
    let serving = listed.iter().filter(|device| members.contains(device)).count();
    let has_code = |count: usize| count > 0 && CodeRequest::default().resolve(config.parity, count).is_ok();
    // A parity that would not fit once they are added must stop this start, and not the writes after that.
    devices.know_only(&members, !has_code(serving) || !has_code(listed.len()));
    Ok(())
}

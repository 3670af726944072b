//! `unaccounted`: the versions that lie on the devices and belong to no message.

use std::time::Duration;

use bytesize::ByteSize;
use reqwest::Method;

use super::client::Client;
use super::output::{Output, counted, say, spinning, table};
use crate::device::BlobName;
use crate::service::{Purged, UnaccountedPage, UnaccountedVersion};

const ROUTE: [&str; 3] = ["v1", "admin", "unaccounted"];

#[derive(Debug, clap::Args)]
#[command(
    after_help = "Most are writes that were cut off. One that cannot be read may be an acknowledged message whose devices or key are away.

Examples:
  tannery unaccounted
  tannery unaccounted purge c3c199475ad89d082c712c96fdf4c3d5
  tannery unaccounted purge --all"
)]
pub struct UnaccountedArgs {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Delete them for good, without waiting for the grace period
    #[command(group = clap::ArgGroup::new("which").required(true))]
    Purge {
        /// The versions, as the list gives them
        #[arg(group = "which", value_name = "VERSION")]
        versions: Vec<BlobName>,
        /// Purge every one
        #[arg(long, group = "which")]
        all: bool,
    },
}

pub fn run(client: &Client, args: UnaccountedArgs, output: Output) -> anyhow::Result<()> {
    let Some(Action::Purge { versions, all }) = args.action else { return list(client, output) };
    let purge = |only: Option<String>| {
        let route: Vec<&str> = ROUTE.into_iter().chain(only.as_deref()).collect();
        client.call::<Purged>(client.request(Method::DELETE, &route)).map(|reply| reply.body.purged)
    };
    let targets = versions.into_iter().map(|version| Some(version.into())).chain(all.then_some(None));
    let purged = spinning("Deleting shards", || targets.map(purge).sum::<anyhow::Result<u64>>())?;
    output
        .show(&serde_json::to_string(&Purged { purged })?, || say!("Purged {}.", counted(purged, "version")))
}

fn list(client: &Client, output: Output) -> anyhow::Result<()> {
    let mut all: UnaccountedPage = client.call(client.request(Method::GET, &ROUTE))?.body;
    while let Some(after) = all.next.take() {
        let page: UnaccountedPage =
            client.call(client.request(Method::GET, &ROUTE).query(&[("after", after)]))?.body;
        all.versions.extend(page.versions);
        all.next = page.next;
    }
    let row = |version: &UnaccountedVersion| {
        let expiry =
            |seconds: u64| humantime::format_duration(Duration::from_secs(seconds / 60 * 60)).to_string();
        [
            version.version.clone(),
            version.reason.as_str().into(),
            ByteSize(version.stored_bytes).to_string(),
            version.expires_in_seconds.map_or("never".into(), expiry),
            version.id.clone().unwrap_or_else(|| "-".into()),
        ]
    };
    output.show(&serde_json::to_string(&all)?, || match all.versions.is_empty() {
        true => say!("Every version on the devices is accounted for."),
        false => table(
            ["VERSION", "REASON", ">STORED", "EXPIRES IN", "ID"],
            &all.versions.iter().map(row).collect::<Vec<_>>(),
        ),
    })
}

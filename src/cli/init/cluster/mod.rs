//! `init` for several machines: a folder for each. No machine is reached from here.

mod catalog;
mod disks;
mod folder;
mod origin;

use std::io;
use std::path::{Path, PathBuf};

use catalog::{Keepers, MEMBERS};
use disks::Spread;
use folder::PACKAGES;
use folder::{File, HOME, INSTALL};
use origin::Origin;

use super::files::{KEY, Made, SETTINGS, quoted};
use super::{InitArgs, parity, refusal};
use crate::catalog::CatalogAddress;
use crate::cli::output::{Output, say, warn};
use crate::config::Config;
use crate::device::{DiskAddress, NodeAddress};
use crate::service::UsualCode;

pub const HIGHEST_PORT: u16 = u16::MAX - catalog::ETCD_PEER;

pub fn is_meant(args: &InitArgs) -> bool {
    args.extend.is_some() || args.disks.iter().any(|disk| disks::split(&disk.to_string_lossy()).is_some())
}

pub fn init(args: &InitArgs, output: Output) -> anyhow::Result<()> {
    let mut origin =
        args.extend.as_ref().map_or_else(Origin::fresh, |settings| Origin::of_store(settings, args))?;
    let all = [origin.disks.clone(), disks::read(&args.disks, args.port)?].concat();
    let mut nodes = Vec::new();
    all.iter().for_each(|disk| nodes.extend((!nodes.contains(&disk.node)).then(|| disk.node.clone())));
    let keepers = settle_catalog(args, &mut origin, &nodes)?;
    let zones = match args.zones.is_empty() {
        true => Vec::from_iter(all.iter().map(|disk| disk.node.to_string())),
        false => args.zones.clone(),
    };
    let spread = Spread::over(&zones);
    let usual = parity::suggestion(spread.shards()).unwrap_or(1);
    let parity = args.parity.or(origin.parity).or(spread.parity_for_a_zone(usual)).unwrap_or(usual);
    let config = settle(args, &mut origin, &all, parity)?;
    let protection =
        UsualCode::of(&config, spread.shards()).map_err(|error| refusal(error.to_string()))?.protection;
    let (tolerance, doubt) =
        what_may_fail(&zones, parity, if args.zones.is_empty() { "machines" } else { "zones" });
    let open = config.tls_certificate.is_none().then(|| {
        "clients reach the nodes without TLS; set tls_certificate, or put a proxy with TLS in front"
            .to_owned()
    });
    let warnings = Vec::from_iter(doubt.into_iter().chain(open));

    let dir = std::path::absolute(&args.dir)?;
    let folders = Vec::from_iter(nodes.iter().map(|node| dir.join(node.host.to_string())));
    if let Some(folder) = folders.iter().find(|folder| folder.symlink_metadata().is_ok()) {
        return Err(refusal(format!(
            "{} exists, and nothing is overwritten; choose another --dir",
            folder.display()
        )));
    }
    let files = |node: &NodeAddress| {
        let of_catalog =
            keepers.as_ref().map_or_else(|| Ok(roots_at_home(args)), |keepers| keepers.files_for(node))?;
        Ok([
            folder::files_for(node, &origin.settings, &config)?,
            of_catalog,
            Vec::from_iter(origin.key.clone()),
        ]
        .concat())
    };
    let files = nodes.iter().map(files).collect::<anyhow::Result<Vec<_>>>()?;
    if !args.dry_run {
        let mut made = Made::default();
        write_all(&dir, &folders, &files, &mut made).inspect_err(|_| made.undo())?;
    }
    warnings.iter().for_each(|warning| warn(warning));
    let members = &nodes[..if keepers.is_some() { MEMBERS } else { 0 }];
    let json = serde_json::json!({
        "folders": Vec::from_iter(folders.iter().map(|folder| folder.to_string_lossy())),
        "devices": origin.settings["devices"],
        "catalog_members": Vec::from_iter(members.iter().map(|node| node.host.to_string())),
        "parity": parity,
        "tolerance": tolerance,
        "warnings": warnings,
        "dry_run": args.dry_run,
    });
    output.show(&json.to_string(), || {
        say!("{tolerance}\nThe code is {protection}. --parity chooses another.\n")?;
        if args.dry_run { say!("Nothing was written.") } else { show_next_steps(args, &origin, members) }
    })
}

/// There are keepers unless the cluster has a PostgreSQL already.
fn settle_catalog<'a>(
    args: &InitArgs,
    origin: &mut Origin,
    nodes: &'a [NodeAddress],
) -> anyhow::Result<Option<Keepers<'a>>> {
    if let Some(url) = &args.catalog {
        if !matches!(
            url.parse().map_err(|cause| refusal(format!("--catalog: {cause}")))?,
            CatalogAddress::Postgres(_)
        ) {
            return Err(refusal("--catalog takes a postgres:// URL".into()));
        }
        origin.set("catalog", url.as_str());
    }
    if origin.settings.contains_key("catalog") {
        return Ok(None);
    } else if nodes.len() < MEMBERS {
        return Err(refusal(format!(
            "it takes {MEMBERS} machines to keep the catalog when one fails; name more, or a PostgreSQL with --catalog"
        )));
    }
    let keepers = Keepers::among(nodes)?;
    origin.set("catalog", keepers.url());
    Ok(Some(keepers))
}

/// Completes the settings, and checks them as a node will.
fn settle(
    args: &InitArgs,
    origin: &mut Origin,
    disks: &[DiskAddress],
    parity: usize,
) -> anyhow::Result<Config> {
    origin.set("devices", Vec::from_iter(disks.iter().map(DiskAddress::to_string)));
    origin.set("parity", parity.min(u8::MAX.into()) as i64);
    if !args.zones.is_empty() {
        origin.set("zones", args.zones.clone());
    }
    for (key, address) in [("listen", &args.listen), ("s3_listen", &args.s3_listen)] {
        address.iter().for_each(|address| origin.set(key, address.as_str()));
    }
    let config = Config::of_table(origin.settings.clone())?;
    config.check_store().and_then(|()| config.check_ports())?;
    let taken = args.port..=args.port + catalog::ETCD_PEER;
    if let Some(address) =
        config.s3_listen.iter().chain([&config.listen]).find(|own| taken.contains(&own.port()))
    {
        return Err(refusal(format!(
            "the nodes use the port of {address} among themselves; change it, or --port"
        )));
    }
    Ok(config)
}

/// One sentence, and a warning if a whole zone is not borne.
fn what_may_fail(zones: &[String], parity: usize, noun: &str) -> (String, Option<String>) {
    let spread = Spread::over(zones);
    let disks = if parity == 1 { "any one disk".into() } else { format!("any {parity} disks") };
    if !spread.bears_a_zone(parity) {
        let remedy = spread
            .parity_for_a_zone(parity)
            .map_or(format!("add {noun}"), |more| format!("use --parity {more}"));
        let sentence = format!("No data is lost if {disks} should fail, but it is with one of the {noun}.");
        return (sentence, Some(format!("the loss of one of the {noun} loses data; {remedy}")));
    }
    let both = format!("Any one of the {} {noun}, or {disks}, may fail", spread.zones());
    match disks::writes_without_any(zones, parity) {
        true => (format!("{both}, and reads and writes go on."), None),
        false => (
            format!("{both}, and reads go on."),
            Some(format!("writes stop while one of the {noun} is down; add {noun}")),
        ),
    }
}

/// A node that is added needs the certificate by which the others know their catalog.
fn roots_at_home(args: &InitArgs) -> Vec<File> {
    let beside = args
        .extend
        .iter()
        .filter_map(|settings| std::fs::read_to_string(settings.with_file_name("ca.crt")).ok());
    beside.map(|roots| ("ca.crt", roots)).collect()
}

fn write_all(dir: &Path, folders: &[PathBuf], files: &[Vec<File>], made: &mut Made) -> anyhow::Result<()> {
    let is_new = !dir.exists();
    folders.iter().zip(files).try_for_each(|(folder, files)| folder::write(folder, files, made))?;
    if is_new {
        made.file(&dir.join(".gitignore"), "*\n")?;
    }
    Ok(())
}

fn show_next_steps(args: &InitArgs, origin: &Origin, members: &[NodeAddress]) -> io::Result<()> {
    let dir = quoted(&args.dir.to_string_lossy());
    say!("{dir} has a folder for each machine. Keep it safe: without {KEY} the data cannot be read.")?;
    if args.extend.is_some() && origin.parity.is_none() {
        say!("Stop the store's server now.")?;
    }
    say!("Copy to each machine its folder and this program. Then run there, as root:\n")?;
    if !members.is_empty() {
        let hosts = Vec::from_iter(members.iter().map(|node| node.host.to_string())).join(", ");
        say!("  apt-get install {PACKAGES}    # only on {hosts}")?;
    }
    say!("  install tannery /usr/local/bin/\n  FOLDER/{INSTALL}\n")?;
    if args.extend.is_none() {
        return say!(
            "The cluster gets ready once all have started, in any order. To see it, on any of them:\n\n  . {HOME}/env\n  tannery status"
        );
    }
    say!("Then, on any one of them:\n\n  . {HOME}/env")?;
    if origin.needs_rebuild {
        say!(
            "  systemctl stop tannery\n  runuser -u tannery -- tannery rebuild-catalog --config {HOME}/{SETTINGS}\n  systemctl start tannery"
        )?;
    }
    say!("  tannery devices add\n  tannery migrate")
}

//! `init`: from empty disks to the settings of a real store.

mod cluster;
mod disks;
mod files;
mod parity;
mod paths;

use std::io::{self, IsTerminal};
use std::net::TcpListener;
use std::path::PathBuf;

use bytesize::ByteSize;

use super::exit::{Exit, Failure};
use super::output::{Output, say, table, warn};
use crate::config::Config;
use disks::Disk;
use files::{Home, quoted};

const QUIET_LOG: &str = "info,tannery::http::observe=warn";

#[derive(Debug, clap::Args)]
#[command(
    after_help = "It overwrites nothing. It asks for the parity only on a terminal, and only without --parity or --yes.
For a cluster it asks nothing, and writes a folder for each machine.

Examples:
  tannery init /mnt/disk1 /mnt/disk2 /mnt/disk3 /mnt/disk4
  tannery init /mnt/disk* --parity 4 --dir /var/lib/tannery
  tannery init /mnt/disk* --dry-run
  tannery init node{1..4}:/mnt/disk{1..4}
  tannery init node5:/mnt/disk{1..4} --extend /var/lib/tannery/tannery.toml"
)]
pub struct InitArgs {
    /// Where each disk is mounted, for a cluster as HOST:/PATH. The store takes a new directory called tannery on it
    #[arg(value_name = "DISK", required = true)]
    disks: Vec<PathBuf>,
    /// How many disks may fail
    #[arg(long)]
    parity: Option<usize>,
    /// Take the suggested parity without asking
    #[arg(long, short)]
    yes: bool,
    /// Where the settings, the keys and the catalog go
    #[arg(long, default_value = "tannery-store")]
    dir: PathBuf,
    /// The machine or rack of each disk, in order and separated by commas
    #[arg(long, value_delimiter = ',')]
    zones: Vec<String>,
    /// The address of the API and the console [default: 127.0.0.1:8080, or in a cluster 0.0.0.0:8080]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// The address of the S3 port [default: 127.0.0.1:9000, or in a cluster 0.0.0.0:9000]
    #[arg(long, value_name = "ADDR")]
    s3_listen: Option<String>,
    /// Check the disks and show the choices, but write no settings
    #[arg(long)]
    dry_run: bool,
    /// A PostgreSQL that you keep yourself, in place of one on the first three machines
    #[arg(long, value_name = "URL", help_heading = "For a cluster")]
    catalog: Option<String>,
    /// The port on which nodes serve their disks. The catalog takes the next four
    #[arg(long, default_value_t = 7400, help_heading = "For a cluster", value_parser = clap::value_parser!(u16).range(1..=i64::from(cluster::HIGHEST_PORT)))]
    port: u16,
    /// Add the disks to the store that has these settings, and keep its keys
    #[arg(long, value_name = "SETTINGS", help_heading = "For a cluster")]
    extend: Option<PathBuf>,
    /// This machine's name in the cluster, if the store to extend is on it alone
    #[arg(long, requires = "extend", help_heading = "For a cluster")]
    host: Option<String>,
}

pub fn init(args: &InitArgs, output: Output) -> anyhow::Result<()> {
    if cluster::is_meant(args) {
        return cluster::init(args, output);
    } else if args.catalog.is_some() {
        return Err(refusal("--catalog is for a cluster, whose disks are written as HOST:/PATH".into()));
    }
    let mut config = settings(args)?;
    let home = Home::vacant(&args.dir)?;
    let disks = disks::examine(&args.disks)?;
    let choices = parity::choices(&disks, args.parity)?;
    let warnings = [disks::doubts(&disks), address_doubts(&config)].concat();
    if !output.json {
        show_disks(&disks)?;
        parity::show(&choices)?;
    }
    warnings.iter().for_each(|warning| warn(warning));
    let is_decided = args.parity.is_some() || args.yes || args.dry_run || output.json || choices.len() == 1;
    let choice = match !is_decided && io::stdin().is_terminal() && io::stdout().is_terminal() {
        true => parity::ask(&choices)?,
        false => parity::usual(&choices, args.parity),
    };
    config.parity = choice.parity;
    if !args.dry_run {
        home.furnish(&config, &disks)?;
    }
    let json = serde_json::json!({
        "dir": home.path(),
        "devices": disks.iter().map(|disk| &disk.device).collect::<Vec<_>>(),
        "choices": choices,
        "parity": choice.parity,
        "commands": first_backup(&home),
        "warnings": warnings,
        "dry_run": args.dry_run,
    });
    output.show(&json.to_string(), || match args.dry_run {
        true => say!("Nothing was written. The store would be {}.", choice.protection),
        false => show_next_steps(&home, &config, &choice.protection),
    })
}

/// The flags, checked as the server will check the file.
fn settings(args: &InitArgs) -> anyhow::Result<Config> {
    let mut config = Config::default();
    config.set("listen", &[args.listen.clone().unwrap_or("127.0.0.1:8080".into())], "--listen".into())?;
    config.set(
        "s3_listen",
        &[args.s3_listen.clone().unwrap_or("127.0.0.1:9000".into())],
        "--s3-listen".into(),
    )?;
    config.set("zones", &args.zones, "--zones".into())?;
    let (zones, disks) = (args.zones.len(), args.disks.len());
    if zones > 0 && zones != disks {
        return Err(refusal(format!("--zones has {zones} names for {disks} disks; give one for each disk")));
    }
    if config.listen.port() == 0 || config.s3_listen.is_some_and(|address| address.port() == 0) {
        return Err(refusal("clients could not find port 0; give a fixed port".into()));
    }
    if config.s3_listen == Some(config.listen) {
        return Err(refusal("--listen and --s3-listen need different ports".into()));
    }
    Ok(config)
}

fn refusal(reason: String) -> anyhow::Error {
    Failure::new(Exit::Usage, reason).into()
}

fn address_doubts(config: &Config) -> Vec<String> {
    let mut doubts = Vec::new();
    for (setting, address) in [("listen", Some(config.listen)), ("s3_listen", config.s3_listen)] {
        let Some(address) = address else { continue };
        if let Err(error) = TcpListener::bind(address) {
            doubts.push(format!("cannot listen on {address} now: {error}. Free it, or change {setting}"));
        }
        if !address.ip().to_canonical().is_loopback() {
            doubts.push(format!("other machines can reach {address}, so put a proxy with TLS in front"));
        }
    }
    doubts
}

fn show_disks(disks: &[Disk]) -> io::Result<()> {
    let row = |(number, disk): (usize, &Disk)| {
        let size = |bytes: Option<u64>| bytes.map_or("-".into(), |bytes| ByteSize(bytes).to_string());
        let (free, total) = disk.space.map(|space| (space.free, space.total)).unzip();
        [number.to_string(), size(total), size(free), disk.device.clone()]
    };
    table([">DEVICE", ">SIZE", ">FREE", "LOCATION"], &disks.iter().enumerate().map(row).collect::<Vec<_>>())?;
    say!("")
}

fn first_backup(home: &Home) -> [String; 4] {
    [
        format!(". {}", quoted(&home.file(files::ENVIRONMENT))),
        format!("{} serve &", program()),
        "restic init".into(),
        "restic backup .".into(),
    ]
}

/// This program as it was called, since it may not be on the PATH yet.
fn program() -> String {
    quoted(&std::env::args_os().next().and_then(|name| name.into_string().ok()).unwrap_or("tannery".into()))
}

fn show_next_steps(home: &Home, config: &Config, protection: &str) -> io::Result<()> {
    say!("The store is {protection}.\nIts files are in {}, and only you can read them:\n", home.path())?;
    for (name, purpose) in files::PURPOSES {
        say!("  {name:<16} {purpose}")?;
    }
    say!(
        "\nCopy {}, {} and {} to another machine now.\nWithout them, the data cannot be read, and no user can sign in.",
        files::KEY,
        files::SETTINGS,
        files::RESTIC_PASSWORD
    )?;
    let [load, serve, prepare, back_up] = first_backup(home);
    let console = super::client::local_url(config.listen).map_err(io::Error::other)?;
    say!("\nStart the server. Its console is at {console}\n\n  {load}\n  {serve}")?;
    say!("\nBack up this directory with restic:\n\n  {prepare}\n  {back_up}")?;
    say!(
        "\nOr make a first upload with the AWS CLI:\n\n  aws s3 mb s3://first\n  echo hello | aws s3 cp - s3://first/hello.txt"
    )
}

//! What one machine of a cluster gets.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::Context;
use toml::Table;

use crate::cli::init::files::{ENVIRONMENT, Made, SETTINGS, quoted};
use crate::config::Config;
use crate::device::NodeAddress;

pub const PACKAGES: &str = "postgresql patroni python3-etcd etcd-server etcd-client";

/// Where `install` puts the files. It is also the data directory.
pub const HOME: &str = "/var/lib/tannery";

pub const INSTALL: &str = "install";

/// Its name, and its text.
pub type File = (&'static str, String);

/// Replaces each `@name@`, in the order of the values.
pub fn fill(template: &str, values: &[(&str, String)]) -> String {
    let start = template.replace("@home@", HOME);
    values.iter().fold(start, |text, (name, value)| text.replace(&format!("@{name}@"), value))
}

pub fn unit(description: &str, command: &str, after: &str, more: &str) -> String {
    let values = [("description", description), ("command", command), ("after", after), ("more", more)];
    fill(include_str!("templates/unit.service"), &values.map(|(name, value)| (name, value.into())))
}

/// Those that every node has. `config` is what the settings say.
pub fn files_for(node: &NodeAddress, settings: &Table, config: &Config) -> anyhow::Result<Vec<File>> {
    let own = config.disks().into_iter().filter(|disk| disk.node == *node);
    let devices = Vec::from_iter(own.map(|disk| quoted(&disk.path.to_string_lossy()))).join(" ");
    let values = [("host", node.host.to_string()), ("packages", PACKAGES.into()), ("devices", devices)];
    let command = format!("/usr/local/bin/tannery serve --config {HOME}/{SETTINGS}");
    let gives_up = "# Bad settings do not get better by trying again.\nRestartPreventExitStatus=2";
    let settings = format!(
        "# This file holds secrets. But for the next line, it is the same on every node.\nnode = \"{node}\"\n\n{}",
        toml::to_string_pretty(settings)?
    );
    Ok(vec![
        (SETTINGS, settings),
        (ENVIRONMENT, environment(node, config)),
        ("tannery.service", unit("Tannery storage node", &command, "tannery-patroni.service", gives_up)),
        (INSTALL, fill(include_str!("templates/install"), &values)),
    ])
}

fn environment(node: &NodeAddress, config: &Config) -> String {
    let scheme = if config.tls_certificate.is_some() { "https" } else { "http" };
    let variables = [
        ("TANNERY_CONFIG", Some(format!("{HOME}/{SETTINGS}"))),
        (
            "AWS_ENDPOINT_URL",
            config.s3_listen.map(|address| format!("{scheme}://{}:{}", node.host, address.port())),
        ),
        ("AWS_DEFAULT_REGION", Some("us-east-1".into())),
        ("AWS_ACCESS_KEY_ID", config.s3_access_key.clone().map(|key| key.reveal())),
        ("AWS_SECRET_ACCESS_KEY", config.s3_secret_key.clone().map(|key| key.reveal())),
    ];
    crate::cli::init::files::exports(variables.into_iter().filter_map(|(name, value)| Some((name, value?))))
}

pub fn write(folder: &Path, files: &[File], made: &mut Made) -> anyhow::Result<()> {
    made.directory(folder).with_context(|| format!("cannot create {}", folder.display()))?;
    for (name, text) in files {
        made.file(&folder.join(name), text)
            .with_context(|| format!("cannot write {name} in {}", folder.display()))?;
    }
    Ok(fs::set_permissions(folder.join(INSTALL), fs::Permissions::from_mode(0o700))?)
}

//! The directory of a new store's settings and secrets.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use toml::Value;

use super::disks::Disk;
use super::paths::spelt_out;
use super::refusal;
use crate::blob::Key;
use crate::cli::client::local_url;
use crate::config::{Config, DeviceAddress, DeviceList};
use crate::device::MARKER_NAME;
use crate::host::RealHost;
use crate::service::create_store;

const CATALOG: &str = "catalog.db";
pub const SETTINGS: &str = "tannery.toml";
const ADMIN_TOKEN: &str = "admin-token";
pub const KEY: &str = "tannery.key";
pub const ENVIRONMENT: &str = "env";
pub const RESTIC_PASSWORD: &str = "restic-password";

pub const PURPOSES: [(&str, &str); 5] = [
    (SETTINGS, "the settings, with the API token and the S3 keys"),
    (KEY, "the key that seals the data"),
    (ADMIN_TOKEN, "the token that the console asks for"),
    (ENVIRONMENT, "shell variables for tannery, S3 clients and restic"),
    (RESTIC_PASSWORD, "the password of a restic repository"),
];

/// It is also the store's data directory.
pub struct Home(String);

impl Home {
    /// Fails if the directory has a store, or any part of one.
    pub fn vacant(path: &Path) -> anyhow::Result<Self> {
        let home = Self(spelt_out(path).map_err(|fault| refusal(format!("--dir: {fault}")))?);
        if path.exists() && !path.is_dir() {
            return Err(refusal(format!("{} is not a directory; choose another --dir", home.0)));
        }
        let names = PURPOSES.into_iter().map(|(name, _)| name).chain([CATALOG]);
        match names.map(|name| home.file(name)).find(|file| fs::symlink_metadata(file).is_ok()) {
            Some(file) => {
                Err(refusal(format!("{file} exists, and nothing is overwritten; choose another --dir")))
            }
            None => Ok(home),
        }
    }

    pub fn path(&self) -> &str {
        &self.0
    }

    pub fn file(&self, name: &str) -> String {
        format!("{}/{name}", self.0.trim_end_matches('/'))
    }

    /// Makes all files and directories, or else removes those that it made.
    pub fn furnish(&self, config: &Config, disks: &[Disk]) -> anyhow::Result<()> {
        crate::cli::serve::create_privately();
        let mut made = Made::default();
        self.make_all(config, disks, &mut made).inspect_err(|_| made.undo())
    }

    fn make_all(&self, config: &Config, disks: &[Disk], made: &mut Made) -> anyhow::Result<()> {
        let is_own_folder = fs::read_dir(&self.0).map_or(true, |mut entries| entries.next().is_none());
        for directory in disks.iter().map(|disk| &disk.device).chain([&self.0]) {
            made.directory(Path::new(directory)).with_context(|| format!("cannot create {directory}"))?;
        }
        self.create_store(disks, made)?;
        let key = self.file(KEY);
        Key::generate(Path::new(&key)).with_context(|| format!("cannot write {key}"))?;
        made.0.push(key.into());
        // The folder may be anywhere in a working copy, under any name. One that held other things is not ours to hide.
        if is_own_folder {
            let path = self.file(".gitignore");
            made.file(Path::new(&path), "*\n").with_context(|| format!("cannot write {path}"))?;
        }
        let s3_keys = [secret::<10>().to_uppercase(), secret::<20>()];
        // The settings come last, so that a store that has them has everything.
        for (name, text) in [
            (ADMIN_TOKEN, secret::<24>() + "\n"),
            (RESTIC_PASSWORD, secret::<24>() + "\n"),
            (ENVIRONMENT, self.environment(config, &s3_keys)?),
            (SETTINGS, self.settings(config, disks, &s3_keys)),
        ] {
            let path = self.file(name);
            made.file(Path::new(&path), &text).with_context(|| format!("cannot write {path}"))?;
        }
        Ok(())
    }

    /// Now, while the disks are known to be there, and not at a first start that may find some missing.
    fn create_store(&self, disks: &[Disk], made: &mut Made) -> anyhow::Result<()> {
        let own =
            [CATALOG, "catalog.db-wal", "catalog.db-shm", "lock"].map(|name| PathBuf::from(self.file(name)));
        let markers = disks.iter().map(|disk| Path::new(&disk.device).join(MARKER_NAME));
        made.0.extend(markers.chain(own).filter(|path| !path.exists()));
        let devices = disks.iter().map(|disk| DeviceAddress::Directory(disk.device.clone().into())).collect();
        let config = Config {
            data_dir: self.0.clone().into(),
            devices: DeviceList::Listed(devices),
            ..Config::default()
        };
        tokio::runtime::Runtime::new()?.block_on(create_store(&config, Arc::new(RealHost)))
    }

    fn settings(&self, config: &Config, disks: &[Disk], [access_key, secret_key]: &[String; 2]) -> String {
        let line = |key: &str, value: &str| format!("{key} = {}\n", Value::from(value));
        let devices = disks.iter().map(|disk| format!("    {},\n", Value::from(disk.device.as_str())));
        let zones = Some(&config.zones).filter(|zones| !zones.is_empty());
        [
            "# This file holds secrets. Tannery's config/tannery.toml describes every setting.\n\n".into(),
            line("listen", &config.listen.to_string()),
            line("data_dir", &self.0),
            line("key_file", &self.file(KEY)),
            line("api_token", &secret::<24>()),
            format!("\ndevices = [\n{}]\n", devices.collect::<String>()),
            zones.map(|zones| format!("zones = {}\n", Value::from(zones.clone()))).unwrap_or_default(),
            config.parity.map(|parity| format!("parity = {parity}\n")).unwrap_or_default(),
            "\n".into(),
            config.s3_listen.map(|address| line("s3_listen", &address.to_string())).unwrap_or_default(),
            line("s3_access_key", access_key),
            line("s3_secret_key", secret_key),
            "\n# With true, the admin may simulate damage and failed disks.\nfault_injection = false\n"
                .into(),
            "\n# With \"info\", every request is a line as well.\n".into(),
            line("log", super::QUIET_LOG),
        ]
        .concat()
    }

    fn environment(&self, config: &Config, [access_key, secret_key]: &[String; 2]) -> anyhow::Result<String> {
        let url = local_url(config.s3_listen.context("the store has no S3 port")?)?;
        let endpoint = url.as_str().trim_end_matches('/');
        let variables: [(&str, &str); 7] = [
            ("TANNERY_CONFIG", &self.file(SETTINGS)),
            ("AWS_ENDPOINT_URL", endpoint),
            ("AWS_DEFAULT_REGION", "us-east-1"),
            ("AWS_ACCESS_KEY_ID", access_key),
            ("AWS_SECRET_ACCESS_KEY", secret_key),
            ("RESTIC_REPOSITORY", &format!("s3:{endpoint}/restic")),
            ("RESTIC_PASSWORD_FILE", &self.file(RESTIC_PASSWORD)),
        ];
        Ok(exports(variables.map(|(name, value)| (name, value.into()))))
    }
}

/// A file of variables for a shell.
pub fn exports(variables: impl IntoIterator<Item = (&'static str, String)>) -> String {
    let exports = String::from_iter(
        variables.into_iter().map(|(name, value)| format!("export {name}={}\n", quoted(&value))),
    );
    // A token left from another account would be sent along with these keys.
    format!(
        "# This file holds secrets. Load it into a shell with the . command.\n{exports}unset AWS_SESSION_TOKEN\n"
    )
}

/// What has been created so far, in order.
#[derive(Default)]
pub struct Made(Vec<PathBuf>);

impl Made {
    pub fn directory(&mut self, path: &Path) -> io::Result<()> {
        let missing: Vec<&Path> = path.ancestors().take_while(|ancestor| !ancestor.exists()).collect();
        for directory in missing.into_iter().rev() {
            DirBuilder::new().mode(0o700).create(directory)?;
            self.0.push(directory.into());
            sync_parent(directory)?;
        }
        Ok(())
    }

    pub fn file(&mut self, path: &Path, text: &str) -> io::Result<()> {
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
        self.0.push(path.into());
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        sync_parent(path)
    }

    pub fn undo(&self) {
        for path in self.0.iter().rev() {
            _ = fs::remove_file(path).or_else(|_| fs::remove_dir(path));
        }
    }
}

fn sync_parent(path: &Path) -> io::Result<()> {
    path.parent().map_or(Ok(()), |parent| File::open(parent)?.sync_all())
}

pub fn secret<const BYTES: usize>() -> String {
    hex::encode(rand::random::<[u8; BYTES]>())
}

/// As one word of a shell.
pub fn quoted(word: &str) -> String {
    match word.chars().all(|character| character.is_ascii_alphanumeric() || "/._-:".contains(character)) {
        true => word.into(),
        false => format!("'{}'", word.replace('\'', r"'\''")),
    }
}

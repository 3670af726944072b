//! Running `pg_dump` on the database that the server would reach.
//!
//! libpq refuses some URLs that the driver takes, and reads others differently, so it is given no URL. It gets
//! variables, which unlike a command's arguments nobody else on the machine can read.

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::process::Command;
use std::str::FromStr;

use anyhow::{Context, ensure};
use percent_encoding::percent_decode_str;
use sqlx::postgres::PgConnectOptions;

use super::relay::in_private_folder;
use super::{Pem, Target, parameter};

impl Target {
    /// Blocks until the database has been written to `file` as SQL.
    pub fn dump(&self, file: &Path) -> anyhow::Result<()> {
        let options = PgConnectOptions::from_str(self.plain_url.as_str())?;
        let in_authority = self.plain_url.password().map(|text| percent_decode_str(text).decode_utf8_lossy());
        let password = parameter(&self.plain_url, &["password"]).or(in_authority.map(String::from));
        let port = self.port.to_string();
        let variables = [
            ("PGHOST", Some(self.host.as_str())),
            ("PGHOSTADDR", self.address.as_deref().filter(|_| !self.host.starts_with('/'))),
            ("PGPORT", Some(&port)),
            ("PGUSER", Some(options.get_username())),
            ("PGDATABASE", options.get_database()),
            ("PGAPPNAME", options.get_application_name()),
            ("PGOPTIONS", options.get_options()),
            ("PGSSLMODE", Some(self.mode.name())),
            // The server knows no services, so one must not lead to another database.
            ("PGSERVICE", None),
            ("PGSSLROOTCERT", None),
            ("PGSSLCERT", None),
            ("PGSSLKEY", None),
        ];
        let mut command = Command::new("pg_dump");
        command.args(["--no-owner", "--no-password", "--file"]).arg(file);
        for (name, value) in variables {
            match value {
                Some(value) => command.env(name, value),
                None => command.env_remove(name),
            };
        }
        command.envs(password.map(|password| ("PGPASSWORD", password)));

        // libpq takes only files, and only a key that nobody else may read.
        let pems = self.pems();
        let copy =
            |folder: &Path| pems.iter().try_for_each(|(name, pem)| write_private(&folder.join(name), pem));
        let copies = (!pems.is_empty()).then(|| in_private_folder(copy)).transpose()?;
        if let Some((folder, ())) = &copies {
            command.envs(pems.iter().map(|(name, _)| (name, folder.path().join(name))));
        }
        let status = command.status().context("cannot run pg_dump; install PostgreSQL's client")?;
        ensure!(status.success(), "pg_dump failed");
        Ok(())
    }

    /// Each with the variable in which libpq looks for it.
    fn pems(&self) -> Vec<(&'static str, &Pem)> {
        let identity = ["PGSSLCERT", "PGSSLKEY"].into_iter().zip(self.identity.iter().flatten());
        self.roots.iter().map(|roots| ("PGSSLROOTCERT", roots)).chain(identity).collect()
    }
}

fn write_private(path: &Path, pem: &Pem) -> io::Result<()> {
    OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?.write_all(&pem.read()?)
}

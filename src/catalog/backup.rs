//! A consistent copy of a catalog that may be in use.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, ensure};
use percent_encoding::percent_decode_str;
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{ConnectOptions, Connection};

use super::CatalogAddress;

impl CatalogAddress {
    /// Copies SQLite's database, or has `pg_dump` write PostgreSQL's as SQL. `target` must be absent or empty.
    pub async fn copy_to(&self, target: &Path) -> anyhow::Result<()> {
        match self {
            Self::Sqlite(path) => {
                let mut connection =
                    SqliteConnectOptions::new().filename(path).read_only(true).connect().await?;
                let target = target.to_str().context("the file's name is not UTF-8")?;
                sqlx::query("VACUUM INTO $1").bind(target).execute(&mut connection).await?;
                Ok(connection.close().await?)
            }
            Self::Postgres(url) => {
                // Anyone on the machine can read a command's arguments.
                let in_query = url.query_pairs().find(|(name, _)| name == "password").map(|(_, value)| value);
                let password =
                    url.password().map(|text| percent_decode_str(text).decode_utf8_lossy()).or(in_query);
                let mut public = url.clone();
                _ = public.set_password(None);
                let kept =
                    url.query().unwrap_or_default().split('&').filter(|pair| !pair.contains("password="));
                public.set_query(
                    Some(kept.collect::<Vec<_>>().join("&").as_str()).filter(|query| !query.is_empty()),
                );
                let mut command = Command::new("pg_dump");
                command
                    .args(["--no-owner", "--no-password", "--dbname", public.as_str(), "--file"])
                    .arg(target);
                command.envs(password.map(|password| ("PGPASSWORD", password.into_owned())));
                let status = tokio::task::spawn_blocking(move || command.status()).await?;
                ensure!(
                    status.context("cannot run pg_dump; install PostgreSQL's client")?.success(),
                    "pg_dump failed"
                );
                Ok(())
            }
        }
    }
}

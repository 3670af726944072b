//! A consistent copy of a catalog that may be in use.

use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{ConnectOptions, Connection};

use super::CatalogAddress;
use super::postgres::Members;

const PATIENCE: Duration = Duration::from_secs(15);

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
            Self::Postgres(urls) => {
                let members = Members::follow(urls)?;
                members.await_first_primary(PATIENCE).await?;
                let (database, target) = (members.primary().await.target, target.to_owned());
                tokio::task::spawn_blocking(move || database.dump(&target)).await?
            }
        }
    }
}

//! A consistent copy of a catalog that may be in use.

use std::path::Path;

use anyhow::Context;
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{ConnectOptions, Connection};

use super::postgres::Target;
use super::{CatalogAddress, CatalogError};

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
                let (database, target) = (Target::new(url).map_err(CatalogError::Unfit)?, target.to_owned());
                tokio::task::spawn_blocking(move || database.dump(&target)).await?
            }
        }
    }
}

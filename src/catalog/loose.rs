//! Versions that are not current: uploads in progress, and shards waiting to be collected.

use sqlx::AnyConnection;

use super::{Catalog, Result};
use crate::device::Version;

impl Catalog {
    /// Announces a version before any shard of it exists, so that a crash leaves no unknown shard.
    pub async fn add_loose(&self, version: Version, keep_until: i64) -> Result<()> {
        insert(&mut *self.writers.acquire().await?, version, keep_until).await
    }

    /// Keeps a version from being collected until `keep_until`, if it is loose.
    pub async fn keep(&self, version: Version, keep_until: i64) -> Result<()> {
        let update =
            sqlx::query("UPDATE loose_versions SET keep_until = $1 WHERE version = $2 AND keep_until < $1");
        update.bind(keep_until).bind(version.to_string()).execute(&self.writers).await?;
        Ok(())
    }

    /// A page of the loose versions that are condemned or that nobody keeps beyond `time`.
    pub async fn expired(&self, time: i64, after: Option<Version>) -> Result<Vec<Version>> {
        let select = sqlx::query_scalar(
            "SELECT version FROM loose_versions WHERE (keep_until <= $1 OR condemned = 1) AND version > $2
             ORDER BY version LIMIT 256",
        );
        let versions: Vec<String> = select
            .bind(time)
            .bind(after.map(String::from).unwrap_or_default())
            .fetch_all(&self.readers)
            .await?;
        versions.iter().map(|version| Ok(version.parse()?)).collect()
    }

    /// Returns whether the version's shards may now be deleted: it is loose, and nobody keeps it
    /// beyond `time`.
    pub async fn condemn(&self, version: Version, time: i64) -> Result<bool> {
        let update = sqlx::query(
            "UPDATE loose_versions SET condemned = 1 WHERE version = $1 AND (keep_until <= $2 OR condemned = 1)",
        );
        Ok(update.bind(version.to_string()).bind(time).execute(&self.writers).await?.rows_affected() == 1)
    }

    /// Drops the last trace of a condemned version whose shards are gone.
    pub async fn forget(&self, version: Version) -> Result<()> {
        let mut transaction = self.writers.begin().await?;
        for delete in
            ["DELETE FROM chunk_hashes WHERE version = $1", "DELETE FROM loose_versions WHERE version = $1"]
        {
            sqlx::query(delete).bind(version.to_string()).execute(&mut *transaction).await?;
        }
        Ok(transaction.commit().await?)
    }

    /// Whether the version is current or loose.
    pub async fn knows(&self, version: Version) -> Result<bool> {
        let select = sqlx::query(
            "SELECT version FROM messages WHERE version = $1 UNION SELECT version FROM loose_versions WHERE version = $1",
        );
        Ok(select.bind(version.to_string()).fetch_optional(&self.readers).await?.is_some())
    }
}

pub(super) async fn insert(connection: &mut AnyConnection, version: Version, keep_until: i64) -> Result<()> {
    let insert = sqlx::query(
        "INSERT INTO loose_versions (version, keep_until, condemned) VALUES ($1, $2, 0) ON CONFLICT DO NOTHING",
    );
    insert.bind(version.to_string()).bind(keep_until).execute(connection).await?;
    Ok(())
}

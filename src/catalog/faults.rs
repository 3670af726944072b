//! The faults that were injected into versions. They lie in a column that nothing else reads, and that the log does not keep.

use sqlx::any::AnyRow;

use super::error::Result;
use super::rows::{PAGE, from_json, parsed, to_json};
use super::{FaultTable, Head};
use crate::blob::faults::Injection;
use crate::id::MessageId;
use crate::name::{BlobName, VersionId};

impl FaultTable {
    /// Oldest first. A version that has gone has none.
    pub async fn faults(&self, version: VersionId) -> Result<Vec<Injection>> {
        let select = sqlx::query("SELECT faults FROM messages WHERE version = $1").bind(version.to_string());
        self.fetch(select).await?.first().map_or(Ok(Vec::new()), |row| from_json(row, "faults"))
    }

    /// The versions that use a blob and have injected faults.
    pub async fn faulty_users(&self, blob: BlobName) -> Result<Vec<(MessageId, VersionId)>> {
        let select = sqlx::query(
            "SELECT id, m.version FROM extents AS e JOIN messages AS m ON m.version = e.version WHERE blob = $1 AND faults <> '[]'",
        );
        self.fetch(select.bind(blob.to_string())).await?.iter().map(name_and_version).collect()
    }

    /// Some of all the versions that have injected faults.
    pub async fn faulty_versions(&self) -> Result<Vec<(MessageId, VersionId)>> {
        let select = sqlx::query("SELECT id, version FROM messages WHERE faults <> '[]' LIMIT $1");
        self.fetch(select.bind(PAGE)).await?.iter().map(name_and_version).collect()
    }

    /// Changes the faults of a version, if it still exists and `edit` returns true.
    pub async fn change_faults(
        &self,
        head: &Head,
        edit: &(dyn Fn(&mut Vec<Injection>) -> bool + Sync),
    ) -> Result<bool> {
        let (_changing, version) = (self.changing(&head.id), head.version);
        self.in_time(async {
            let mut change = self.begin().await?;
            let lock = sqlx::query("UPDATE messages SET size = size WHERE version = $1 RETURNING faults");
            let Some(row) = change.fetch(lock.bind(version.to_string())).await?.pop() else {
                return change.commit(false).await;
            };
            let mut faults = from_json(&row, "faults")?;
            let update = sqlx::query("UPDATE messages SET faults = $1 WHERE version = $2");
            let has_changed = edit(&mut faults)
                && change.execute(update.bind(to_json(&faults)).bind(version.to_string())).await?;
            change.commit(has_changed).await
        })
        .await
    }
}

fn name_and_version(row: &AnyRow) -> Result<(MessageId, VersionId)> {
    Ok((parsed(row, "id")?, parsed(row, "version")?))
}

//! Stating anew all that the log keeps, a page at a time while the store runs.
//!
//! Blobs come before whatever uses them. So a replay that begins with a checkpoint may pass over a
//! record whose blobs it does not know yet: the checkpoint will state that again.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use sqlx::Row;

use super::Record;
use crate::catalog::blobs::blob_entry;
use crate::catalog::change::Change;
use crate::catalog::error::Result;
use crate::catalog::facts::fact;
use crate::catalog::model::BlobState;
use crate::catalog::rows::{list_of, number, parsed, with_list};
use crate::catalog::settings::is_logged;
use crate::catalog::strays::stray;
use crate::catalog::uploads::pending_upload;
use crate::name::{BlobName, VersionId};

/// A page has at most this many rows of one table, and takes no further one once it has about this many bytes.
const MAX_ROWS: usize = 8192;
const FULL_BYTES: u64 = 4 << 20;

/// Where a page begins: in a table, after a key.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Place {
    table: Table,
    after: String,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
enum Table {
    #[default]
    Blobs,
    Uploads,
    Versions,
}

impl Table {
    fn next(self) -> Option<Self> {
        match self {
            Self::Blobs => Some(Self::Uploads),
            Self::Uploads => Some(Self::Versions),
            Self::Versions => None,
        }
    }

    /// SQL for the keys after `$1`, each with about the size of its records.
    fn keys(self) -> &'static str {
        match self {
            Self::Blobs => {
                "SELECT version AS key, CAST(length(manifest) + size / 4096 AS BIGINT) AS bytes FROM blobs
                 WHERE version > $1 AND kind NOT IN ('journal', 'segment') ORDER BY version LIMIT $2"
            }
            Self::Uploads => {
                "SELECT upload AS key, length(metadata) + length(attributes)
                     + 100 * (SELECT COUNT(*) FROM parts WHERE parts.upload = uploads.upload) AS bytes
                 FROM uploads WHERE upload > $1 ORDER BY upload LIMIT $2"
            }
            Self::Versions => {
                "SELECT version AS key,
                     CAST(length(id) + length(metadata) + length(attributes) + 6 * length(part_sizes) + 256 AS BIGINT) AS bytes
                 FROM messages WHERE version > $1 ORDER BY version LIMIT $2"
            }
        }
    }
}

impl Change<'_> {
    /// Also returns where the next page begins, unless this is the last.
    pub(super) async fn restate_page(&mut self, mut place: Place) -> Result<(Vec<Record>, Option<Place>)> {
        let (mut records, mut bytes) = (Vec::new(), 0);
        if place == Place::default() {
            records = self.restate_store().await?;
        }
        loop {
            let select = sqlx::query(place.table.keys()).bind(place.after.clone()).bind(MAX_ROWS as i64);
            let mut keys: Vec<String> = Vec::new();
            for row in self.fetch(select).await? {
                if bytes < FULL_BYTES {
                    keys.push(parsed(&row, "key")?);
                    bytes += number(&row, "bytes")?;
                }
            }
            records.extend(match place.table {
                Table::Blobs => self.restate_blobs(&keys).await?,
                Table::Uploads => self.restate_uploads(&keys).await?,
                Table::Versions => self.restate_versions(&keys).await?,
            });
            if bytes >= FULL_BYTES || keys.len() == MAX_ROWS {
                return Ok((records, Some(Place { after: keys.pop().unwrap_or_default(), ..place })));
            }
            let Some(table) = place.table.next() else { return Ok((records, None)) };
            place = Place { table, after: String::new() };
        }
    }

    async fn restate_store(&mut self) -> Result<Vec<Record>> {
        let mut records = Vec::new();
        for row in self.fetch(sqlx::query("SELECT * FROM facts WHERE length(key) <> 32 ORDER BY key")).await?
        {
            records.push(Record::Fact(fact(&row)?));
        }
        for row in self.fetch(sqlx::query("SELECT * FROM settings ORDER BY name")).await? {
            let (name, value): (String, _) = (parsed(&row, "name")?, parsed(&row, "value")?);
            records.extend(is_logged(&name).then_some(Record::Setting { name, value }));
        }
        Ok(records)
    }

    pub(in crate::catalog) async fn restate_blobs(
        &mut self,
        blobs: &[impl Serialize],
    ) -> Result<Vec<Record>> {
        let (blobs, mut hashes) = (list_of(blobs), HashMap::<BlobName, Vec<u8>>::new());
        let select = with_list!(
            self,
            "SELECT version, hashes FROM chunk_hashes WHERE version IN (SELECT value ->> 0 FROM",
            ") ORDER BY version, page"
        );
        for row in self.fetch(select.bind(&blobs)).await? {
            hashes.entry(parsed(&row, "version")?).or_default().extend(row.try_get::<Vec<u8>, _>("hashes")?);
        }
        let select = with_list!(
            self,
            "SELECT * FROM blobs WHERE version IN (SELECT value ->> 0 FROM",
            ") ORDER BY version"
        );
        let mut records = Vec::new();
        for row in self.fetch(select.bind(&blobs)).await? {
            let blob = parsed(&row, "version")?;
            records.push(match parsed(&row, "state")? {
                BlobState::Writing => continue,
                BlobState::Live => {
                    let (entry, hashes) = (blob_entry(&row)?, hashes.remove(&blob).unwrap_or_default());
                    Record::Blob { manifest: entry.manifest.into(), stored_bytes: entry.stored_bytes, hashes }
                }
                BlobState::Stray(_) => Record::Stray(stray(&row)?),
                BlobState::Retired | BlobState::Lingering | BlobState::Collected => Record::Retired(blob),
            });
        }
        Ok(records)
    }

    async fn restate_uploads(&mut self, uploads: &[String]) -> Result<Vec<Record>> {
        let (uploads, mut records) = (list_of(uploads), Vec::new());
        let select = with_list!(
            self,
            "SELECT * FROM uploads WHERE upload IN (SELECT value ->> 0 FROM",
            ") ORDER BY upload"
        );
        for row in self.fetch(select.bind(&uploads)).await? {
            records.push(Record::Upload(pending_upload(&row)?.into()));
        }
        let select = with_list!(
            self,
            "SELECT * FROM parts WHERE upload IN (SELECT value ->> 0 FROM",
            ") ORDER BY upload, number"
        );
        for row in self.fetch(select.bind(&uploads)).await? {
            let (upload, blob) = (parsed(&row, "upload")?, parsed(&row, "blob")?);
            records.push(Record::Part { upload, number: number(&row, "number")? as u32, blob });
        }
        Ok(records)
    }

    pub(in crate::catalog) async fn restate_versions(
        &mut self,
        versions: &[impl Serialize + Sync],
    ) -> Result<Vec<Record>> {
        let select = with_list!(
            self,
            "SELECT * FROM extents WHERE version IN (SELECT value ->> 0 FROM",
            ") ORDER BY version, number"
        );
        let mut extents = HashMap::<VersionId, Vec<_>>::new();
        for row in self.fetch(select.bind(list_of(versions))).await? {
            let extent = (parsed(&row, "blob")?, number(&row, "start")?, number(&row, "length")?);
            extents.entry(parsed(&row, "version")?).or_default().push(extent);
        }
        let heads = self.heads_of(versions).await?.into_iter();
        Ok(Vec::from_iter(heads.map(|head| Record::Version {
            extents: extents.remove(&head.version).unwrap_or_default(),
            head: head.into(),
        })))
    }
}

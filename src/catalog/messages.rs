//! Reading messages: a name, its versions, and their extents.

use std::collections::HashMap;

use serde::Serialize;
use sqlx::Row;
use sqlx::any::AnyRow;

use super::NameTable;
use super::blobs::blob_entry;
use super::change::Change;
use super::error::{CatalogError, Result};
use super::model::{Entry, ExtentEntry, Head, Which};
use super::rows::{from_json, list_of, number, parsed, to_json, with_list};
use crate::attributes::Attributes;
use crate::id::MessageId;
use crate::name::VersionId;

/// Names share this many locks in PostgreSQL, whose table of locks would not hold one for each member of a pack.
const NAME_LOCKS: u64 = 2048;

/// The versions of a name that a change of it must know.
#[derive(Debug, Clone, Default)]
pub(super) struct Standing {
    pub current: Option<Head>,
    pub null: Option<Head>,
    /// The current one, or else a delete marker.
    pub latest: Option<Head>,
}

/// The columns of a [`Head`], from the table `m`. Those for [`brief_head`] are all that a reader needs.
macro_rules! head_columns {
    () => {
        head_columns!(with "m.attributes")
    };
    (brief) => {
        head_columns!(with head_columns!(brief_attributes))
    };
    // No bucket's tags and settings are longer without its rules.
    (brief_attributes) => {
        "CASE WHEN m.id LIKE '%/' THEN substr(m.attributes, 1, 40960) ELSE m.attributes END"
    };
    (with $attributes:expr) => {
        concat!(
            "m.id, m.version, m.sequence, m.size, m.blake3, m.created, m.modified, m.metadata, ",
            $attributes,
            " AS attributes, m.marker, m.symbol_size, m.upload"
        )
    };
}
pub(super) use head_columns;

/// The versions that `$selection` picks, in a row for each extent. The long columns come with the first only.
macro_rules! entries {
    ($selection:literal $(, $columns:literal)?) => {
        sqlx::query(concat!(
            "SELECT m.id, m.version, m.sequence, m.size, m.blake3, m.created, m.modified, m.marker,
                 m.symbol_size, m.upload,
                 CASE WHEN e.number > 0 THEN '' ELSE m.metadata END AS metadata,
                 CASE WHEN e.number > 0 THEN '' ELSE ",
            $crate::catalog::messages::head_columns!(brief_attributes),
            " END AS attributes,
                 e.start, e.length, b.manifest, b.stored_bytes, b.missing_shards, b.finding",
            $($columns,)?
            " FROM messages AS m LEFT JOIN extents AS e ON e.version = m.version
             LEFT JOIN blobs AS b ON b.version = e.blob WHERE ",
            $selection,
            " ORDER BY e.number"
        ))
    };
}
pub(super) use entries;

impl NameTable {
    pub async fn get(&self, id: &MessageId) -> Result<Option<Entry>> {
        self.get_version(id, Which::Current).await
    }

    pub async fn get_version(&self, id: &MessageId, which: Which) -> Result<Option<Entry>> {
        let select = match which {
            Which::Current if self.shares_lookups() => return self.look_up(id).await,
            Which::Current => entries!("m.past = 0 AND m.id = $1").bind(id.as_str()),
            Which::Null => entries!(
                "m.version IN (SELECT version FROM messages WHERE past = 0 AND id = $1 AND kept = 0
                     UNION ALL SELECT version FROM messages WHERE past = 1 AND kept = 0 AND id = $1)"
            )
            .bind(id.as_str()),
            Which::Exactly(version) => {
                return Ok(self.entry(version).await?.filter(|entry| entry.head.id == *id));
            }
        };
        entry(&self.fetch(select).await?)
    }

    /// A version of whichever name.
    pub async fn entry(&self, version: VersionId) -> Result<Option<Entry>> {
        entry(&self.fetch(entries!("m.version = $1").bind(version.to_string())).await?)
    }
}

impl Change<'_> {
    /// Nobody else can change a locked name, whether it exists or not, until this change ends.
    pub async fn lock_names(&mut self, ids: impl IntoIterator<Item = &MessageId>) -> Result<()> {
        self.lock_among(0, ids).await
    }

    /// The same for the usage of buckets.
    pub async fn lock_usage(&mut self, buckets: impl IntoIterator<Item = &MessageId>) -> Result<()> {
        self.lock_among(NAME_LOCKS, buckets).await
    }

    /// The locks are taken in their order, so that two changes never wait for each other.
    async fn lock_among(&mut self, first: u64, ids: impl IntoIterator<Item = &MessageId>) -> Result<()> {
        if !self.is_shared() {
            return Ok(());
        }
        let lock_of =
            |id: &MessageId| [first + xxhash_rust::xxh3::xxh3_64(id.as_str().as_bytes()) % NAME_LOCKS];
        let locks = std::collections::BTreeSet::from_iter(ids.into_iter().map(lock_of));
        if !locks.is_empty() {
            let lock =
                with_list!(self, "SELECT COUNT(pg_advisory_xact_lock(CAST(value ->> 0 AS BIGINT))) FROM", "");
            self.fetch(lock.bind(to_json(&locks))).await?;
        }
        Ok(())
    }

    /// Names without any version are left out.
    pub(super) async fn standings(&mut self, ids: &[&MessageId]) -> Result<HashMap<MessageId, Standing>> {
        let select = with_list!(
            self,
            "WITH names (name) AS (SELECT value ->> 0 FROM",
            concat!(
                ") SELECT ",
                head_columns!(),
                ", m.past FROM messages AS m WHERE version IN (
                     SELECT (SELECT version FROM messages WHERE past = 0 AND id = name) FROM names
                     UNION ALL SELECT (SELECT version FROM messages WHERE past = 1 AND kept = 0 AND id = name LIMIT 1) FROM names
                     UNION ALL SELECT (SELECT version FROM messages WHERE past = 1 AND id = name ORDER BY sequence DESC LIMIT 1) FROM names
                 ) ORDER BY m.past DESC, m.sequence"
            )
        );
        let mut standings: HashMap<MessageId, Standing> = HashMap::new();
        for row in self.fetch(select.bind(list_of(ids))).await? {
            let head = head(&row)?;
            let standing = standings.entry(head.id.clone()).or_default();
            if number(&row, "past")? == 0 {
                standing.current = Some(head.clone());
            }
            if !head.attributes.kept {
                standing.null = Some(head.clone());
            }
            standing.latest = Some(head);
        }
        Ok(standings)
    }

    /// Those of these versions that exist.
    pub(super) async fn heads_of(&mut self, versions: &[impl Serialize]) -> Result<Vec<Head>> {
        let select = with_list!(
            self,
            concat!(
                "SELECT ",
                head_columns!(),
                " FROM messages AS m WHERE version IN (SELECT value ->> 0 FROM"
            ),
            ")"
        );
        self.fetch(select.bind(list_of(versions))).await?.iter().map(head).collect()
    }
}

pub(super) fn entry(rows: &[AnyRow]) -> Result<Option<Entry>> {
    let Some(first) = rows.first() else { return Ok(None) };
    let head = brief_head(first)?;
    let extent = |row: &AnyRow| {
        let start = number(row, "start")?;
        Ok(ExtentEntry { blob: blob_entry(row)?, bytes: start..start + number(row, "length")? })
    };
    let extents = rows.iter().filter(|_| !head.is_marker).map(extent).collect::<Result<_>>()?;
    Ok(Some(Entry { head, extents }))
}

pub(super) fn head(row: &AnyRow) -> Result<Head> {
    head_with(row, from_json(row, "attributes")?)
}

/// The same without a bucket's rules, which may be long and which few requests need. It must not be written back.
pub(super) fn brief_head(row: &AnyRow) -> Result<Head> {
    // A quote within a string is escaped, so this can only be where the rules begin.
    let Some((front, _)) = row.try_get::<&str, _>("attributes")?.split_once(r#","lifecycle":["#) else {
        return head(row);
    };
    let attributes = serde_json::from_str(&[front, "}}"].concat());
    head_with(row, attributes.map_err(|error| CatalogError::Damaged(format!("a row's attributes: {error}")))?)
}

fn head_with(row: &AnyRow, attributes: Attributes) -> Result<Head> {
    Ok(Head {
        id: parsed(row, "id")?,
        version: parsed(row, "version")?,
        sequence: number(row, "sequence")?,
        size: number(row, "size")?,
        blake3: parsed(row, "blake3")?,
        created: number(row, "created")?,
        modified: number(row, "modified")?,
        metadata: from_json(row, "metadata")?,
        attributes,
        is_marker: number(row, "marker")? != 0,
        symbol_size: Some(number(row, "symbol_size")? as usize).filter(|&size| size > 0),
        upload: row.try_get::<&str, _>("upload")?.parse().ok(),
    })
}

//! Reading messages: a name, its current version, and that version's extents.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use sqlx::any::AnyRow;

use super::Catalog;
use super::blobs::{BlobEntry, blob_entry};
use super::change::Change;
use super::error::{CatalogError, Result};
use super::rows::{all_parsed, from_json, number, parsed, to_json};
use crate::blob::faults::Injection;
use crate::blob::{Manifest, Metadata};
use crate::device::Version;
use crate::id::MessageId;

/// The name of one write of a message. It is taken from the blob whose trailer describes the write.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct MessageVersion(pub(super) Version);

/// What is known of a message without looking at its blobs.
#[derive(Debug, Clone, PartialEq)]
pub struct Head {
    pub id: MessageId,
    pub version: MessageVersion,
    pub sequence: u64,
    pub size: u64,
    pub blake3: String,
    /// Microseconds since 1970, by the writer's clock.
    pub created: u64,
    /// Seconds since 1970. It does not go back when the clock does.
    pub modified: u64,
    pub metadata: Metadata,
    /// Whether a rebuild chose this version, rather than its writer.
    pub is_rebuilt: bool,
}

/// The current version of a message.
#[derive(Debug, Clone, PartialEq)]
pub struct Entry {
    pub head: Head,
    pub faults: Vec<Injection>,
    /// In the order of their bytes. There is at least one. If the message came in parts, the last is its index.
    pub extents: Vec<ExtentEntry>,
}

/// Some bytes of a blob.
#[derive(Debug, Clone, PartialEq)]
pub struct ExtentEntry {
    pub blob: BlobEntry,
    pub bytes: Range<u64>,
}

/// The columns of a [`Head`], from the table `m`.
macro_rules! head_columns {
    () => {
        "m.id, m.version, m.sequence, m.size, m.blake3, m.created, m.modified, m.metadata, m.rebuilt"
    };
}
pub(super) use head_columns;

impl fmt::Display for MessageVersion {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl FromStr for MessageVersion {
    type Err = hex::FromHexError;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        text.parse().map(Self)
    }
}

impl ExtentEntry {
    pub fn whole(blob: BlobEntry) -> Self {
        Self { bytes: 0..blob.manifest.size, blob }
    }
}

impl Head {
    /// That of a message which is the blob `last`, or has that for the index of its parts. Nobody has
    /// hashed the bytes of several parts in one go, so their hash is that of the parts' hashes in
    /// hex, a hyphen, and their number.
    pub fn of(last: &Manifest, parts: &[BlobEntry]) -> Self {
        let hashes: Vec<&str> = parts.iter().map(|part| part.manifest.blake3.as_str()).collect();
        Self {
            id: last.id.clone(),
            version: MessageVersion(last.origin()),
            sequence: last.sequence(),
            size: last.size + parts.iter().map(|part| part.manifest.size).sum::<u64>(),
            blake3: match hashes[..] {
                [] => last.blake3.clone(),
                [only] => only.to_owned(),
                _ => format!("{}-{}", blake3::hash(hashes.concat().as_bytes()), hashes.len()),
            },
            created: last.created,
            modified: last.created / 1_000_000,
            metadata: last.metadata.clone(),
            is_rebuilt: false,
        }
    }

    /// The same, placed after the version that it replaces, whatever the clocks say.
    pub(super) fn after(self, before: Option<&Self>) -> Self {
        let Some(before) = before else { return self };
        // Moving on only when the clock shows another second keeps a busy message from running ahead.
        let step = u64::from(self.created / 1_000_000 != before.created / 1_000_000);
        Self {
            sequence: self.sequence.max(before.sequence + 1),
            modified: self.modified.max(before.modified + step),
            ..self
        }
    }
}

impl Catalog {
    pub async fn get(&self, id: &MessageId) -> Result<Option<Entry>> {
        // The long columns come with the first extent only.
        let select = sqlx::query(
            "SELECT m.id, m.version, m.sequence, m.size, m.blake3, m.created, m.modified, m.rebuilt,
                 CASE WHEN e.number = 0 THEN m.metadata ELSE '' END AS metadata,
                 CASE WHEN e.number = 0 THEN m.faults ELSE '' END AS faults,
                 e.start, e.length, b.manifest, b.stored_bytes, b.missing_shards, b.finding
             FROM messages AS m JOIN extents AS e ON e.version = m.version JOIN blobs AS b ON b.version = e.blob
             WHERE m.id = $1 ORDER BY e.number",
        );
        let rows = self.fetch(select.bind(id.as_str())).await?;
        let Some(first) = rows.first() else { return Ok(None) };
        let extent = |row: &AnyRow| {
            let start = number(row, "start")?;
            Ok(ExtentEntry { blob: blob_entry(row)?, bytes: start..start + number(row, "length")? })
        };
        Ok(Some(Entry {
            head: head(first)?,
            faults: from_json(first, "faults")?,
            extents: rows.iter().map(extent).collect::<Result<_>>()?,
        }))
    }

    /// The messages that use a blob and have injected faults.
    pub async fn faulty_users(&self, blob: Version) -> Result<Vec<MessageId>> {
        let select = sqlx::query(
            "SELECT id FROM extents AS e JOIN messages AS m ON m.version = e.version WHERE blob = $1 AND faults <> '[]'",
        );
        all_parsed(&self.fetch(select.bind(blob.to_string())).await?, "id")
    }

    /// Changes the faults of a version, if it is still current and `edit` returns true.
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

impl Change<'_> {
    /// Nobody else can change a locked name, whether it exists or not, until this change ends.
    pub async fn lock_name(&mut self, id: &MessageId) -> Result<()> {
        if self.is_shared() {
            let lock = sqlx::query("SELECT 1 FROM pg_advisory_xact_lock(hashtextextended($1, 0))");
            self.fetch(lock.bind(id.as_str())).await?;
        }
        Ok(())
    }

    pub async fn current(&mut self, id: &MessageId) -> Result<Option<Head>> {
        let select = sqlx::query(concat!("SELECT ", head_columns!(), " FROM messages AS m WHERE id = $1"));
        self.fetch(select.bind(id.as_str())).await?.first().map(head).transpose()
    }
}

pub(super) fn head(row: &AnyRow) -> Result<Head> {
    Ok(Head {
        id: parsed(row, "id")?,
        version: parsed(row, "version")?,
        sequence: number(row, "sequence")?,
        size: number(row, "size")?,
        blake3: parsed(row, "blake3")?,
        created: number(row, "created")?,
        modified: number(row, "modified")?,
        metadata: from_json(row, "metadata")?,
        is_rebuilt: number(row, "rebuilt")? != 0,
    })
}

/// Fails unless a statement on a locked name found the version that it expected.
pub(super) fn check_swap(has_swapped: bool) -> Result<()> {
    has_swapped.then_some(()).ok_or(CatalogError::Contended)
}

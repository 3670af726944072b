//! Reading messages: a name, its versions, and their extents.

use std::collections::HashMap;
use std::ops::Range;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use sqlx::Row;
use sqlx::any::AnyRow;

use super::NameTable;
use super::blobs::{BlobEntry, blob_entry};
use super::change::Change;
use super::error::{CatalogError, Result};
use super::rows::{from_json, list_of, number, parsed, to_json, with_list};
use crate::attributes::{Attributes, is_default};
use crate::blob::pack::Member;
use crate::blob::{Manifest, Metadata, Role};
use crate::id::MessageId;
use crate::name::{UploadId, VersionId};

/// Names share this many locks in PostgreSQL, whose table of locks would not hold one for each member of a pack.
const NAME_LOCKS: u64 = 2048;

/// How far the clocks of two front ends may differ, or one may be corrected, without the dates of versions moving on.
const LONGEST_WAIT_SECONDS: u64 = 60;

/// One of a name's versions.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Which {
    #[default]
    Current,
    /// The one that was written without versioning.
    Null,
    Exactly(VersionId),
}

/// The versions of a name that a change of it must know.
#[derive(Debug, Clone, Default)]
pub(super) struct Standing {
    pub current: Option<Head>,
    pub null: Option<Head>,
    /// The current one, or else a delete marker.
    pub latest: Option<Head>,
}

/// What is known of a message without looking at its blobs. Its JSON is part of the log's format.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Head {
    pub id: MessageId,
    pub version: VersionId,
    pub sequence: u64,
    pub size: u64,
    pub blake3: String,
    /// Microseconds since 1970, by the writer's clock.
    pub created: u64,
    /// Seconds since 1970. It does not go back when the clock does.
    pub modified: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub metadata: Metadata,
    #[serde(default, skip_serializing_if = "is_default")]
    pub attributes: Attributes,
    /// Whether it only says that the name was deleted.
    #[serde(default, rename = "marker", skip_serializing_if = "is_default")]
    pub is_marker: bool,
    /// Only a member of a pack has one that is not its blob's.
    #[serde(default, skip_serializing_if = "is_default")]
    pub symbol_size: Option<usize>,
    /// The upload whose parts are its extents, or were those of its source.
    #[serde(default, skip_serializing_if = "is_default")]
    pub upload: Option<UploadId>,
}

/// A version of a message.
#[derive(Debug, Clone, PartialEq)]
pub struct Entry {
    pub head: Head,
    /// In the order of their bytes. Only a delete marker has none. If the message came in parts before there was
    /// a log, the last is its index.
    pub extents: Vec<ExtentEntry>,
}

/// Some bytes of a blob.
#[derive(Debug, Clone, PartialEq)]
pub struct ExtentEntry {
    pub blob: BlobEntry,
    pub bytes: Range<u64>,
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

/// As S3 writes a version id.
impl FromStr for Which {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        match text {
            "null" => Ok(Self::Null),
            _ => text.parse().map(Self::Exactly).map_err(|_| "a version id is null, or 32 hex digits".into()),
        }
    }
}

impl TryFrom<String> for Which {
    type Error = String;

    fn try_from(text: String) -> std::result::Result<Self, String> {
        text.parse()
    }
}

impl From<Which> for String {
    fn from(which: Which) -> Self {
        match which {
            Which::Current => Self::new(),
            Which::Null => "null".into(),
            Which::Exactly(version) => version.to_string(),
        }
    }
}

impl ExtentEntry {
    pub fn whole(blob: BlobEntry) -> Self {
        Self { bytes: 0..blob.manifest.size, blob }
    }

    /// Its blob's size on the devices, or its share of that.
    pub fn stored_bytes(&self) -> u64 {
        let BlobEntry { manifest, stored_bytes, .. } = &self.blob;
        let Some(Role::Pack { directory, members }) = manifest.role else { return *stored_bytes };
        let own = self.bytes.end - self.bytes.start + (manifest.size - directory) / members;
        stored_bytes * own / manifest.size
    }
}

impl Head {
    /// That of a message which is all of a blob.
    pub fn of(id: MessageId, blob: &Manifest) -> Self {
        Self {
            id,
            version: VersionId::of_origin(blob.origin()),
            sequence: blob.sequence(),
            size: blob.size,
            blake3: blob.blake3.clone(),
            created: blob.created,
            modified: blob.created / 1_000_000,
            metadata: blob.metadata.clone(),
            attributes: blob.attributes.clone(),
            is_marker: false,
            symbol_size: None,
            upload: None,
        }
    }

    /// The same with the bytes of these parts. Nobody has hashed those of several in one go, so their hash is
    /// that of the parts' hashes in hex, a hyphen, and their number.
    pub fn with_parts(self, parts: &[BlobEntry]) -> Self {
        let hashes: Vec<&str> = parts.iter().map(|part| part.manifest.blake3.as_str()).collect();
        let blake3 = match hashes[..] {
            [] => return self,
            [only] => only.to_owned(),
            _ => format!("{}-{}", blake3::hash(hashes.concat().as_bytes()), hashes.len()),
        };
        Self { blake3, size: parts.iter().map(|part| part.manifest.size).sum(), ..self }
    }

    pub fn of_member(member: &Member, pack: &Manifest) -> Self {
        Self {
            id: member.id.clone(),
            version: member.version,
            sequence: member.sequence,
            size: member.size,
            blake3: member.blake3.clone(),
            created: member.created,
            modified: member.created / 1_000_000,
            metadata: member.metadata.clone(),
            attributes: member.attributes.clone(),
            is_marker: false,
            symbol_size: Some(member.symbol_size.unwrap_or(pack.symbol_size)),
            upload: None,
        }
    }

    pub fn of_marker(id: MessageId, version: VersionId, created: u64, sequence: u64, is_kept: bool) -> Self {
        Self {
            id,
            version,
            sequence,
            size: 0,
            blake3: String::new(),
            created,
            modified: created / 1_000_000,
            metadata: Metadata::new(),
            attributes: Attributes { kept: is_kept, ..Attributes::default() },
            is_marker: true,
            symbol_size: None,
            upload: None,
        }
    }

    pub fn is_packed(&self) -> bool {
        self.symbol_size.is_some()
    }

    /// Its id, unless it is the null version.
    pub fn kept_id(&self) -> Option<String> {
        self.attributes.kept.then(|| self.version.to_string())
    }

    /// As S3 writes it.
    pub fn version_id(&self) -> String {
        self.kept_id().unwrap_or("null".into())
    }

    /// The same, placed after the version that it replaces, whatever the clocks say. It is `now` seconds since 1970.
    pub(super) fn after(self, before: Option<&Self>, now: u64) -> Self {
        let Some(before) = before else { return self };
        let next = before.modified + u64::from(self.created / 1_000_000 != before.created / 1_000_000);
        // Concurrent writes commit out of order, so their steps alone would run ahead. Only a clock that was set
        // back is not waited for.
        let was_set_back = before.modified > now + LONGEST_WAIT_SECONDS;
        let least = if was_set_back { next } else { next.min(now).max(before.modified) };
        Self { sequence: self.sequence.max(before.sequence + 1), modified: self.modified.max(least), ..self }
    }
}

/// The versions that `$selection` picks, in a row for each extent. The long columns come with the first only.
macro_rules! entries {
    ($selection:literal) => {
        sqlx::query(concat!(
            "SELECT m.id, m.version, m.sequence, m.size, m.blake3, m.created, m.modified, m.marker,
                 m.symbol_size, m.upload,
                 CASE WHEN e.number > 0 THEN '' ELSE m.metadata END AS metadata,
                 CASE WHEN e.number > 0 THEN '' ELSE ",
            head_columns!(brief_attributes),
            " END AS attributes,
                 e.start, e.length, b.manifest, b.stored_bytes, b.missing_shards, b.finding
             FROM messages AS m LEFT JOIN extents AS e ON e.version = m.version
             LEFT JOIN blobs AS b ON b.version = e.blob WHERE ",
            $selection,
            " ORDER BY e.number"
        ))
    };
}

impl NameTable {
    pub async fn get(&self, id: &MessageId) -> Result<Option<Entry>> {
        self.get_version(id, Which::Current).await
    }

    pub async fn get_version(&self, id: &MessageId, which: Which) -> Result<Option<Entry>> {
        let select = match which {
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

fn entry(rows: &[AnyRow]) -> Result<Option<Entry>> {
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

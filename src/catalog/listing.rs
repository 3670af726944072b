//! Stretches of ids, found by index. A folder is a message whose id ends with a slash, and holds
//! the messages whose ids begin with its own.

use sqlx::any::AnyRow;

use super::NameTable;
use super::change::Change;
use super::error::{CatalogError, Result};
use super::messages::{brief_head, head_columns};
use super::model::{BlobProfile, Head};
use super::profiles::{ProfileId, description};
use super::rows::{from_json, list_of, number, parsed, with_list};
use crate::attributes::Attributes;
use crate::blob::Manifest;
use crate::id::MessageId;

/// What a listing says of a message. It takes the same few rows however many extents there are.
#[derive(Debug, Clone, PartialEq)]
pub struct Summary {
    pub head: Head,
    pub is_current: bool,
    pub stored_bytes: u64,
    pub codewords: usize,
    /// Empty unless it came in parts.
    pub part_sizes: Vec<u64>,
    pub kinds: Vec<BlobProfile>,
    pub first_blob: Manifest,
}

/// Which versions to list. No delete marker is among them.
#[derive(Debug, Clone, Copy)]
pub enum Among {
    Current,
    Old,
    Profile(ProfileId),
}

/// A version in a listing of all of them.
#[derive(Debug, Clone, PartialEq)]
pub struct ListedVersion {
    pub head: Head,
    /// Whether its name has no later one.
    pub is_latest: bool,
}

/// A bucket's attributes with its rules, as they are stored. They can be long, so their reader chooses where to parse them.
#[derive(Debug)]
pub struct WholeAttributes(String);

impl WholeAttributes {
    pub fn size(&self) -> usize {
        self.0.len()
    }

    pub fn parse(&self) -> Result<Attributes> {
        serde_json::from_str(&self.0)
            .map_err(|error| CatalogError::Damaged(format!("a row's attributes: {error}")))
    }
}

/// The summaries of the messages that `$selection` picks from their table.
macro_rules! summaries {
    ($selection:expr) => {
        sqlx::query(concat!(
            "SELECT ",
            head_columns!(brief),
            ", m.past, m.stored_bytes, m.codewords, m.part_sizes,
                 (SELECT description FROM profiles WHERE profile = m.profile) AS description,
                 (SELECT manifest FROM blobs WHERE version =
                     (SELECT blob FROM extents WHERE version = m.version AND number = 0)) AS manifest
             FROM messages AS m ",
            $selection,
        ))
    };
}

/// The first text after all that begin with `prefix`, if there is one.
pub fn end_of_prefix(prefix: &str) -> Option<String> {
    let mut end = prefix.trim_end_matches(char::MAX).to_owned();
    let last = end.pop()?;
    end.extend((last..=char::MAX).nth(1));
    Some(end)
}

impl NameTable {
    /// Some versions in the order of their ids' bytes, each name's from the latest back. They begin at the
    /// name `from`, with its versions below a sequence.
    pub async fn list(&self, among: Among, from: (&str, u64), limit: usize) -> Result<Vec<Summary>> {
        macro_rules! page {
            ($selection:literal, $order:literal) => {
                summaries!(concat!(
                    "WHERE ",
                    $selection,
                    " AND id >= $1 AND (id > $1 OR sequence < $2) ORDER BY ",
                    $order,
                    " LIMIT $3"
                ))
                .bind(from.0)
                .bind(from.1.min(i64::MAX as u64) as i64)
                .bind(limit as i64)
            };
        }
        let select = match among {
            Among::Current => page!("past = 0", "id"),
            Among::Old => page!("past = 1 AND marker = 0", "id, sequence DESC"),
            Among::Profile(profile) => page!("profile = $4", "id, sequence DESC").bind(profile.0),
        };
        self.fetch(select).await?.iter().map(summary).collect()
    }

    /// The messages with `from <= id < to`, in the order of their ids' bytes.
    pub async fn heads(&self, from: &str, to: &str, limit: usize) -> Result<Vec<Head>> {
        let select = sqlx::query(concat!(
            "SELECT ",
            head_columns!(brief),
            " FROM messages AS m WHERE past = 0 AND id >= $1 AND id < $2 ORDER BY id LIMIT $3",
        ));
        self.fetch(select.bind(from).bind(to).bind(limit as i64)).await?.iter().map(brief_head).collect()
    }

    /// The versions of the names before `to`, each name's from the latest back. They begin at the
    /// name `from`, with its versions below a sequence.
    pub async fn versions(&self, from: (&str, u64), to: &str, limit: usize) -> Result<Vec<ListedVersion>> {
        macro_rules! part {
            ($latest:literal, $selection:literal) => {
                concat!(
                    "SELECT * FROM (SELECT ",
                    head_columns!(brief),
                    ", CAST(",
                    $latest,
                    " AS BIGINT) AS latest FROM messages AS m WHERE ",
                    $selection,
                    " LIMIT $4) AS part"
                )
            };
        }
        // Only a delete marker is latest without being current.
        let select = sqlx::query(concat!(
            part!("1", "past = 0 AND id >= $1 AND id < $3 AND (id > $1 OR sequence < $2) ORDER BY id"),
            " UNION ALL ",
            part!(
                "CASE WHEN marker = 0 OR EXISTS (SELECT 1 FROM messages WHERE past = 0 AND id = m.id)
                     OR EXISTS (SELECT 1 FROM messages WHERE past = 1 AND id = m.id AND sequence > m.sequence)
                 THEN 0 ELSE 1 END",
                "past = 1 AND id >= $1 AND id < $3 AND (id > $1 OR sequence < $2) ORDER BY id, sequence DESC"
            ),
            " ORDER BY id, latest DESC, sequence DESC LIMIT $4",
        ));
        let select = select.bind(from.0).bind(from.1.min(i64::MAX as u64) as i64).bind(to).bind(limit as i64);
        let listed = |row: &AnyRow| {
            Ok(ListedVersion { head: brief_head(row)?, is_latest: number(row, "latest")? != 0 })
        };
        self.fetch(select).await?.iter().map(listed).collect()
    }

    pub async fn whole_attributes(&self, folder: &MessageId) -> Result<Option<WholeAttributes>> {
        let select = sqlx::query("SELECT attributes FROM messages WHERE past = 0 AND id = $1");
        let row = self.fetch(select.bind(folder.as_str())).await?.pop();
        row.map(|row| parsed(&row, "attributes").map(WholeAttributes)).transpose()
    }

    /// The outermost folders, from an id on.
    pub async fn folders(&self, from: &str, limit: usize) -> Result<Vec<Head>> {
        let select = sqlx::query(concat!(
            "SELECT ",
            head_columns!(brief),
            " FROM messages AS m WHERE past = 0 AND id LIKE '%/' AND id NOT LIKE '%/%/' AND id >= $1 ORDER BY id LIMIT $2",
        ));
        self.fetch(select.bind(from).bind(limit as i64)).await?.iter().map(brief_head).collect()
    }
}

fn summary(row: &AnyRow) -> Result<Summary> {
    Ok(Summary {
        head: brief_head(row)?,
        is_current: number(row, "past")? == 0,
        stored_bytes: number(row, "stored_bytes")?,
        codewords: number(row, "codewords")? as usize,
        part_sizes: from_json(row, "part_sizes")?,
        kinds: description(row)?,
        first_blob: from_json(row, "manifest")?,
    })
}

impl Change<'_> {
    /// Those of these folders that exist. They stay as they are until this change ends.
    pub async fn keep_folders(&mut self, folders: &[MessageId]) -> Result<Vec<Head>> {
        macro_rules! select {
            ($lock:literal) => {
                with_list!(
                    self,
                    concat!(
                        "SELECT ",
                        head_columns!(brief),
                        " FROM messages AS m WHERE past = 0 AND id IN (SELECT value ->> 0 FROM"
                    ),
                    concat!(")", $lock)
                )
            };
        }
        let select = if self.is_shared() { select!(" FOR KEY SHARE OF m") } else { select!("") };
        self.fetch(select.bind(list_of(folders))).await?.iter().map(brief_head).collect()
    }

    /// Waits for those who keep the folder, and lets nobody keep it until this change ends.
    pub async fn lock_folder(&mut self, folder: &MessageId) -> Result<()> {
        if self.is_shared() {
            let lock = sqlx::query("SELECT id FROM messages WHERE past = 0 AND id = $1 FOR UPDATE");
            self.fetch(lock.bind(folder.as_str())).await?;
        }
        Ok(())
    }

    pub async fn is_empty(&mut self, folder: &MessageId) -> Result<bool> {
        let end = end_of_prefix(folder.as_str()).unwrap_or_default();
        let inside = sqlx::query(
            "SELECT id FROM messages WHERE past = 0 AND id > $1 AND id < $2
             UNION ALL SELECT id FROM messages WHERE past = 1 AND id > $1 AND id < $2 LIMIT 1",
        );
        Ok(self.fetch(inside.bind(folder.as_str()).bind(end)).await?.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_ends_at_the_next_character() {
        let cases =
            [("a/", Some("a0")), ("a\u{d7ff}", Some("a\u{e000}")), ("a\u{10ffff}", Some("b")), ("", None)];
        for (prefix, end) in cases {
            assert_eq!(end_of_prefix(prefix).as_deref(), end);
        }
    }
}

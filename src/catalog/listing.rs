//! Stretches of ids, found by index. A folder is a message whose id ends with a slash, and holds
//! the messages whose ids begin with its own.

use sqlx::any::AnyRow;

use super::Catalog;
use super::change::Change;
use super::error::Result;
use super::messages::{Head, head, head_columns};
use super::profiles::{BlobProfile, ProfileId, description};
use super::rows::{from_json, number};
use crate::blob::Manifest;
use crate::id::MessageId;

/// What a listing says of a message. It takes the same few rows however many extents there are.
#[derive(Debug, Clone, PartialEq)]
pub struct Summary {
    pub head: Head,
    pub stored_bytes: u64,
    pub codewords: usize,
    /// Empty unless it came in parts.
    pub part_sizes: Vec<u64>,
    pub kinds: Vec<BlobProfile>,
    pub first_blob: Manifest,
}

/// The summaries of the messages that `$selection` picks from their table.
macro_rules! summaries {
    ($selection:literal) => {
        sqlx::query(concat!(
            "SELECT ",
            head_columns!(),
            ", m.stored_bytes, m.codewords, m.part_sizes,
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

impl Catalog {
    /// Messages in the order of their ids' bytes.
    pub async fn list(&self, after: &str, limit: usize) -> Result<Vec<Summary>> {
        let select = summaries!("WHERE id > $1 ORDER BY id LIMIT $2").bind(after).bind(limit as i64);
        self.fetch(select).await?.iter().map(summary).collect()
    }

    /// The same for the messages with one profile.
    pub async fn list_with(&self, profile: ProfileId, after: &str, limit: usize) -> Result<Vec<Summary>> {
        let select = summaries!("WHERE profile = $1 AND id > $2 ORDER BY id LIMIT $3");
        self.fetch(select.bind(profile.0).bind(after).bind(limit as i64)).await?.iter().map(summary).collect()
    }

    /// The messages with `from <= id < to`, in the order of their ids' bytes.
    pub async fn heads(&self, from: &str, to: &str, limit: usize) -> Result<Vec<Head>> {
        let select = sqlx::query(concat!(
            "SELECT ",
            head_columns!(),
            " FROM messages AS m WHERE id >= $1 AND id < $2 ORDER BY id LIMIT $3",
        ));
        self.fetch(select.bind(from).bind(to).bind(limit as i64)).await?.iter().map(head).collect()
    }

    /// The outermost folders, from an id on.
    pub async fn folders(&self, from: &str, limit: usize) -> Result<Vec<Head>> {
        let select = sqlx::query(concat!(
            "SELECT ",
            head_columns!(),
            " FROM messages AS m WHERE id LIKE '%/' AND id NOT LIKE '%/%/' AND id >= $1 ORDER BY id LIMIT $2",
        ));
        self.fetch(select.bind(from).bind(limit as i64)).await?.iter().map(head).collect()
    }
}

fn summary(row: &AnyRow) -> Result<Summary> {
    Ok(Summary {
        head: head(row)?,
        stored_bytes: number(row, "stored_bytes")?,
        codewords: number(row, "codewords")? as usize,
        part_sizes: from_json(row, "part_sizes")?,
        kinds: description(row)?,
        first_blob: from_json(row, "manifest")?,
    })
}

impl Change<'_> {
    /// Says whether the folder exists. If so, it does until this change ends.
    pub async fn keep_folder(&mut self, folder: &MessageId) -> Result<bool> {
        let select = sqlx::query(match self.is_shared() {
            true => "SELECT id FROM messages WHERE id = $1 FOR KEY SHARE",
            false => "SELECT id FROM messages WHERE id = $1",
        });
        Ok(!self.fetch(select.bind(folder.as_str())).await?.is_empty())
    }

    /// Says whether the folder is empty. If so, nobody who keeps it can add to it until this change ends.
    pub async fn lock_if_empty(&mut self, folder: &MessageId) -> Result<bool> {
        if self.is_shared() {
            self.fetch(sqlx::query("SELECT id FROM messages WHERE id = $1 FOR UPDATE").bind(folder.as_str()))
                .await?;
        }
        let end = end_of_prefix(folder.as_str()).unwrap_or_default();
        let inside = sqlx::query("SELECT id FROM messages WHERE id > $1 AND id < $2 LIMIT 1");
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

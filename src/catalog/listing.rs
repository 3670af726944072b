//! Stretches of ids, found by index. A folder is a message whose id ends with a slash, and holds
//! the messages whose ids begin with its own.

use super::change::Change;
use super::messages::head;
use super::{Catalog, Head, Result};
use crate::id::MessageId;

/// The first text after all that begin with `prefix`, if there is one.
pub fn end_of_prefix(prefix: &str) -> Option<String> {
    let mut end = prefix.trim_end_matches(char::MAX).to_owned();
    let last = end.pop()?;
    end.extend((last..=char::MAX).nth(1));
    Some(end)
}

impl Catalog {
    /// The messages with `from <= id < to`, in the order of their ids' bytes.
    pub async fn heads(&self, from: &str, to: &str, limit: usize) -> Result<Vec<Head>> {
        let select = sqlx::query(
            "SELECT id, version, sequence, size, blake3, created, modified, metadata FROM messages
             WHERE id >= $1 AND id < $2 ORDER BY id LIMIT $3",
        );
        self.fetch(select.bind(from).bind(to).bind(limit as i64)).await?.iter().map(head).collect()
    }

    /// The outermost folders, from an id on.
    pub async fn folders(&self, from: &str, limit: usize) -> Result<Vec<Head>> {
        let select = sqlx::query(
            "SELECT id, version, sequence, size, blake3, created, modified, metadata FROM messages
             WHERE id LIKE '%/' AND id NOT LIKE '%/%/' AND id >= $1 ORDER BY id LIMIT $2",
        );
        self.fetch(select.bind(from).bind(limit as i64)).await?.iter().map(head).collect()
    }
}

impl Change<'_> {
    /// Says whether the folder exists. If so, it does until this change ends.
    pub async fn keep_folder(&mut self, folder: &MessageId) -> Result<bool> {
        let select = sqlx::query(match self.is_concurrent() {
            true => "SELECT id FROM messages WHERE id = $1 FOR KEY SHARE",
            false => "SELECT id FROM messages WHERE id = $1",
        });
        Ok(!self.fetch(select.bind(folder.as_str())).await?.is_empty())
    }

    /// Says whether the folder is empty. If so, nobody who keeps it can add to it until this change ends.
    pub async fn lock_if_empty(&mut self, folder: &MessageId) -> Result<bool> {
        if self.is_concurrent() {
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

//! The copies of versions and facts that lie unused in a shared blob or in a successor, until that is gone.
//!
//! They tell the compactor what a blob wastes, and keep the tombstones that a rebuild would need. A
//! version's first blob needs none, since it bears the version's name.

use std::collections::BTreeMap;

use super::Catalog;
use super::blobs::BlobState;
use super::change::Change;
use super::error::Result;
use super::retired::id_hash;
use super::rows::{all_parsed, list_of, to_json, with_list};
use crate::blob::pack::{Fact, Member};
use crate::blob::{Manifest, Role};
use crate::device::Version;
use crate::id::MessageId;

/// About what a member's entry takes of a pack's directory.
pub(super) const ENTRY_BYTES: u64 = 256;

/// The same for a fact without its value.
pub(super) const FACT_BYTES: u64 = 72;

#[derive(Debug, Clone)]
pub struct Leftover {
    pub(super) blob: Version,
    pub(super) key: String,
    /// The name of a null version that a rebuild might yet take.
    pub(super) claims: Option<MessageId>,
    pub(super) bytes: u64,
}

impl Leftover {
    /// A member that is not in use, and not known to have ended either.
    pub fn of_member(pack: Version, member: &Member) -> Self {
        let claims = (!member.attributes.kept).then(|| member.id.clone());
        Self { claims, ..Self::of_version(pack, member.version, member.size) }
    }

    /// A copy of a message's last blob under another name. There is none of any other blob.
    pub fn of_successor(successor: Version, of: &Manifest) -> Option<Self> {
        let is_last = matches!(of.role, None | Some(Role::Index { .. }));
        let claims = (!of.attributes.kept).then(|| of.id.clone());
        (is_last && successor != of.origin())
            .then(|| Self { claims, ..Self::of_version(successor, of.origin(), of.size) })
    }

    pub fn of_fact(journal: Version, fact: &Fact) -> Self {
        // A tombstone must not be what keeps itself.
        let key = if fact.value.is_some() { fact.key.clone() } else { String::new() };
        let bytes = FACT_BYTES + fact.value.as_ref().map_or(0, String::len) as u64;
        Self { blob: journal, key, claims: None, bytes }
    }

    pub(super) fn of_version(blob: Version, version: Version, size: u64) -> Self {
        Self { blob, key: version.to_string(), claims: None, bytes: size + ENTRY_BYTES }
    }
}

impl Catalog {
    /// Records what a blob holds, if it is a stray, and that some of its members have ended.
    pub async fn note_contents(
        &self,
        stray: Version,
        contents: Vec<Leftover>,
        ended: &[Member],
    ) -> Result<()> {
        self.in_time(async {
            let mut change = self.begin().await?;
            change.lock_names(ended.iter().map(|member| &member.id).collect::<Vec<_>>()).await?;
            change.share_facts().await?;
            if let Some(BlobState::Stray(_)) = change.lock_blob(stray).await?.map(|locked| locked.state) {
                change.forget_leftovers(stray).await?;
                change.add_leftovers(contents).await?;
                change.bury_absent(&Vec::from_iter(ended.iter().map(|member| member.version)), 0).await?;
            }
            change.commit(()).await
        })
        .await
    }
}

impl Change<'_> {
    pub(super) async fn add_leftovers(&mut self, leftovers: Vec<Leftover>) -> Result<()> {
        let mut merged: BTreeMap<(String, Version), (String, u64)> = BTreeMap::new();
        for Leftover { blob, key, claims, bytes } in leftovers {
            let row =
                merged.entry((key, blob)).or_insert((claims.as_ref().map(id_hash).unwrap_or_default(), 0));
            row.1 += bytes;
        }
        if merged.is_empty() {
            return Ok(());
        }
        let rows =
            Vec::from_iter(merged.into_iter().map(|((key, blob), (hash, bytes))| (blob, key, hash, bytes)));
        let insert = with_list!(
            self,
            "INSERT INTO leftovers SELECT value ->> 0, value ->> 1, value ->> 2, CAST(value ->> 3 AS BIGINT), $2 FROM",
            "WHERE TRUE ON CONFLICT (key, blob) DO UPDATE SET bytes = leftovers.bytes + excluded.bytes"
        );
        self.execute(insert.bind(to_json(&rows)).bind(self.now())).await.map(drop)
    }

    pub(super) async fn forget_leftovers(&mut self, blob: Version) -> Result<()> {
        self.execute(sqlx::query("DELETE FROM leftovers WHERE blob = $1").bind(blob.to_string()))
            .await
            .map(drop)
    }

    /// The unused null versions of these names, which from now on claim them no more. Those with a tombstone
    /// are left out, since a second one would retire the journal that has the first.
    pub(super) async fn end_claims(&mut self, ids: &[MessageId]) -> Result<Vec<Version>> {
        let update = with_list!(
            self,
            "UPDATE leftovers SET id_hash = '' WHERE id_hash <> '' AND id_hash IN (SELECT value ->> 0 FROM",
            ") AND NOT EXISTS (SELECT 1 FROM messages WHERE version = leftovers.key)
             AND NOT EXISTS (SELECT 1 FROM facts WHERE facts.key = leftovers.key AND facts.value = '' AND trusted = 1)
             RETURNING key"
        );
        all_parsed(&self.fetch(update.bind(list_of(&Vec::from_iter(ids.iter().map(id_hash))))).await?, "key")
    }
}

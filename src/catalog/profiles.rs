//! How blobs and messages fare when devices go.
//!
//! Most of them share a few profiles. So the store's health, the blobs that need healing and a
//! device's shards are all found through the profiles, at a cost that does not grow with the store.

use std::collections::BTreeMap;

use sqlx::Row;
use sqlx::any::AnyRow;

use super::change::Change;
use super::error::Result;
use super::model::{BlobProfile, Damage};
use super::rows::{from_json, to_json, with_list};

/// A message with more kinds of blobs has those merged that differ only in their damage, which errs
/// on the side of trouble.
const MAX_EXACT_KINDS: usize = 32;

/// The name of a stored profile, which is that of a blob or those of a message's blobs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct ProfileId(pub(super) i64);

impl ProfileId {
    pub(super) fn of(row: &AnyRow) -> Result<Self> {
        Ok(Self(row.try_get("profile")?))
    }
}

/// The profiles that one change refers to. Their names are hashes, so naming one takes no statement.
#[derive(Debug, Default)]
pub(super) struct NewProfiles(BTreeMap<ProfileId, Vec<BlobProfile>>);

impl NewProfiles {
    pub fn name(&mut self, blobs: impl IntoIterator<Item = BlobProfile>) -> ProfileId {
        let kinds = distinct(blobs);
        let hash = blake3::hash(to_json(&kinds).as_bytes());
        let id = ProfileId(i64::from_le_bytes(std::array::from_fn(|index| hash.as_bytes()[index])));
        self.0.insert(id, kinds);
        id
    }

    /// The last step of a change. Two that bring the same new profile then wait for nothing else.
    pub async fn store(self, change: &mut Change<'_>) -> Result<()> {
        for (ProfileId(id), kinds) in self.0 {
            let insert = sqlx::query("INSERT INTO profiles VALUES ($1, $2) ON CONFLICT DO NOTHING");
            let is_new = change.execute(insert.bind(id).bind(to_json(&kinds))).await?;
            if let (true, [blob]) = (is_new, &kinds[..]) {
                let homes: Vec<(usize, &usize)> = blob.devices.iter().enumerate().collect();
                let insert = with_list!(
                    change,
                    "INSERT INTO shards SELECT CAST(value ->> 1 AS BIGINT), $2, CAST(value ->> 0 AS BIGINT) FROM",
                    ""
                );
                change.execute(insert.bind(to_json(&homes)).bind(id)).await?;
            }
        }
        Ok(())
    }
}

fn distinct(blobs: impl IntoIterator<Item = BlobProfile>) -> Vec<BlobProfile> {
    let exact: BTreeMap<String, BlobProfile> = blobs.into_iter().map(|blob| (to_json(&blob), blob)).collect();
    if exact.len() <= MAX_EXACT_KINDS {
        return exact.into_values().collect();
    }
    let mut merged: BTreeMap<String, BlobProfile> = BTreeMap::new();
    for blob in exact.into_values() {
        let shape = to_json(&blob.clone().with_damage(Damage::default()));
        let damage = merged.get(&shape).map(BlobProfile::damage).unwrap_or_default().with(blob.damage());
        merged.insert(shape, blob.with_damage(damage));
    }
    merged.into_values().collect()
}

pub(super) fn description(row: &AnyRow) -> Result<Vec<BlobProfile>> {
    from_json(row, "description")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::blob::{Manifest, ShardSet};
    use crate::device::BlobName;

    #[test]
    fn a_profile_is_exact_until_it_would_grow_long() {
        let manifest = Manifest::example("m", BlobName(1));
        let lacking = |shards| BlobProfile::new(&manifest, Damage::missing(ShardSet(shards)));
        assert_eq!(distinct([2, 1, 2].map(lacking)), [1, 2].map(lacking));
        assert_eq!(distinct((0..64).map(lacking)), [lacking(63)]);
    }
}

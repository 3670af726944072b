//! What each bucket holds, and what its quota leaves.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use sqlx::Row;

use super::change::Change;
use super::error::Result;
use super::listing::end_of_prefix;
use super::rows::{number, parsed, to_json, with_list};
use super::{NameTable, Query};
use crate::attributes::BucketSettings;
use crate::id::MessageId;

/// The rows are summed up once there are this many to spare.
const SPARE_ROWS: i64 = 64;

/// The most rows that one transaction sums up.
const ROWS_AT_ONCE: i64 = 20_000;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Usage {
    pub versions: u64,
    /// Of its versions, and of the parts of its unfinished uploads.
    pub bytes: u64,
}

/// A bucket that stays as it is until the change ends.
#[derive(Debug)]
pub(super) struct OpenBucket {
    pub settings: BucketSettings,
    /// What its quota leaves, if it has one. Nobody else can use that meanwhile.
    pub free: Option<i64>,
}

/// For each folder, how many versions and bytes it gains.
pub(super) type Gains = BTreeMap<String, (i64, i64)>;

/// It is one statement, so that a completion, which turns parts into a version, is counted once.
fn usage_of(bucket: &MessageId) -> Query<'_> {
    let select = sqlx::query(
        "SELECT CAST(COALESCE(SUM(versions), 0) AS BIGINT) AS versions, CAST(COALESCE(SUM(bytes), 0) + (
             SELECT COALESCE(SUM(bytes), 0) FROM uploads WHERE message > $1 AND message < $2
         ) AS BIGINT) AS bytes FROM usage WHERE folder = $1",
    );
    select.bind(bucket.as_str()).bind(end_of_prefix(bucket.as_str()).unwrap_or_default())
}

impl NameTable {
    pub async fn usage(&self, bucket: &MessageId) -> Result<Usage> {
        let row = self.fetch(usage_of(bucket)).await?.remove(0);
        Ok(Usage { versions: number(&row, "versions")?, bytes: number(&row, "bytes")? })
    }

    /// Whether any bucket has object lock, or says itself who may use it.
    pub async fn has_locks(&self) -> Result<bool> {
        let select = sqlx::query(
            r#"SELECT id FROM messages WHERE past = 0 AND id LIKE '%/' AND id NOT LIKE '%/%/'
               AND (attributes LIKE '%"lock":true%' OR attributes LIKE '%"sharing":{%') LIMIT 1"#,
        );
        Ok(!self.fetch(select).await?.is_empty())
    }

    /// Replaces the rows that writers have added by their sums.
    pub async fn sum_up_usage(&self) -> Result<()> {
        let count = self.fetch(sqlx::query("SELECT COUNT(*) - COUNT(DISTINCT folder) FROM usage")).await?;
        for _ in (SPARE_ROWS..=count[0].try_get(0)?).step_by(ROWS_AT_ONCE as usize) {
            self.in_time(async {
                let mut change = self.begin().await?;
                let take = sqlx::query(match self.is_shared() {
                    true => "DELETE FROM usage WHERE ctid = ANY(ARRAY(SELECT ctid FROM usage LIMIT $1)) RETURNING *",
                    false => "DELETE FROM usage WHERE rowid IN (SELECT rowid FROM usage LIMIT $1) RETURNING *",
                });
                let mut sums = Gains::new();
                for row in change.fetch(take.bind(ROWS_AT_ONCE)).await? {
                    let (versions, bytes) = sums.entry(parsed(&row, "folder")?).or_default();
                    *versions += row.try_get::<i64, _>("versions")?;
                    *bytes += row.try_get::<i64, _>("bytes")?;
                }
                change.add_usage(sums).await?;
                change.commit(()).await
            })
            .await?;
        }
        Ok(())
    }
}

impl Change<'_> {
    /// The buckets of these names, as far as they exist.
    pub(super) async fn open_buckets(
        &mut self,
        ids: &[&MessageId],
    ) -> Result<HashMap<MessageId, OpenBucket>> {
        let wanted = Vec::from_iter(BTreeSet::from_iter(ids.iter().filter_map(|id| id.bucket())));
        let heads = if wanted.is_empty() { Vec::new() } else { self.keep_folders(&wanted).await? };
        let limited = heads.iter().filter(|head| head.attributes.settings().quota.is_some());
        self.lock_usage(limited.map(|head| &head.id).collect::<Vec<_>>()).await?;
        let mut buckets = HashMap::new();
        for head in heads {
            let settings = *head.attributes.bucket.unwrap_or_default();
            let free = match settings.quota {
                Some(quota) => {
                    let used = number(&self.fetch(usage_of(&head.id)).await?[0], "bytes")?;
                    Some(quota.min(i64::MAX as u64) as i64 - used as i64)
                }
                None => None,
            };
            buckets.insert(head.id, OpenBucket { settings, free });
        }
        Ok(buckets)
    }

    pub(super) async fn add_usage(&mut self, gains: Gains) -> Result<()> {
        let rows = gains.into_iter().filter(|(_, gain)| *gain != (0, 0));
        let rows = Vec::from_iter(rows.map(|(folder, (versions, bytes))| (folder, versions, bytes)));
        if !rows.is_empty() {
            let insert = with_list!(
                self,
                "INSERT INTO usage SELECT value ->> 0, CAST(value ->> 1 AS BIGINT), CAST(value ->> 2 AS BIGINT) FROM",
                ""
            );
            self.execute(insert.bind(to_json(&rows))).await?;
        }
        Ok(())
    }
}

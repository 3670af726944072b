//! Looking names up in PostgreSQL, where a statement costs more than all the rest of a small read.
//!
//! Lookups that wait at one time share a statement. That begins after each of them did, so none sees an old row.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use sqlx::any::AnyRow;
use tokio::sync::{OnceCell, Semaphore};

use super::error::Result;
use super::messages::{entries, entry};
use super::rows::{number, parsed, to_json};
use super::{Catalog, Entry, FactTable};
use crate::id::MessageId;

/// With fewer, more lookups share a statement. With one, a message of many parts would hold up all others.
const STATEMENTS_AT_ONCE: usize = 2;

tokio::task_local! {
    static GLANCE: Arc<Glance>;
}

#[derive(Debug)]
pub(super) struct Lookups {
    waiting: Mutex<Arc<Batch>>,
    turns: Semaphore,
}

#[derive(Debug, Default)]
struct Batch {
    ids: Mutex<Vec<MessageId>>,
    sight: OnceCell<Result<Arc<Sight>>>,
}

/// What one statement saw.
struct Sight {
    rows: HashMap<MessageId, Vec<AnyRow>>,
    /// The sequence of the users. It comes with each row, and so is not known without one.
    users: Option<u64>,
}

/// All that one request will look up.
struct Glance {
    ids: Vec<MessageId>,
    sight: OnceCell<Arc<Sight>>,
}

impl Default for Lookups {
    fn default() -> Self {
        Self { waiting: Mutex::default(), turns: Semaphore::new(STATEMENTS_AT_ONCE) }
    }
}

impl Catalog {
    /// Work that changes nothing sees these names and the users as of one moment, at which it first asks for any.
    pub async fn at_one_glance<T>(&self, ids: Vec<MessageId>, work: impl Future<Output = T>) -> T {
        GLANCE.scope(Arc::new(Glance { ids, sight: OnceCell::new() }), work).await
    }

    /// Whoever dispels doubts must not wait behind those whom they hold up.
    pub(super) fn shares_lookups(&self) -> bool {
        self.is_shared() && self.1
    }

    pub(super) async fn look_up(&self, id: &MessageId) -> Result<Option<Entry>> {
        let sight = match GLANCE.try_with(Arc::clone).ok().filter(|glance| glance.ids.contains(id)) {
            Some(glance) => self.take(&glance).await?,
            None => self.look(std::slice::from_ref(id)).await?,
        };
        entry(sight.rows.get(id).map_or(&[], Vec::as_slice))
    }

    /// The sequence of a fact, if the caller's glance has it.
    pub(super) async fn glance_at(&self, fact: &str) -> Result<Option<u64>> {
        match GLANCE.try_with(Arc::clone) {
            Ok(glance) if fact == FactTable::USERS && self.shares_lookups() => {
                Ok(self.take(&glance).await?.users)
            }
            _ => Ok(None),
        }
    }

    async fn take(&self, glance: &Glance) -> Result<Arc<Sight>> {
        glance.sight.get_or_try_init(|| self.look(&glance.ids)).await.cloned()
    }

    /// If the caller who runs the statement is cancelled, another of its batch takes over.
    async fn look(&self, ids: &[MessageId]) -> Result<Arc<Sight>> {
        let Lookups { waiting, turns } = &self.0.lookups;
        self.in_time(async {
            let batch = {
                let open = waiting.lock();
                open.ids.lock().extend_from_slice(ids);
                open.clone()
            };
            let run = async || {
                let _turn = turns.acquire().await.expect("the semaphore is never closed");
                let ids = {
                    let mut open = waiting.lock();
                    if Arc::ptr_eq(&open, &batch) {
                        *open = Arc::default();
                    }
                    to_json(&*batch.ids.lock())
                };
                self.see(ids).await.map(Arc::new)
            };
            batch.sight.get_or_init(run).await.clone()
        })
        .await
    }

    async fn see(&self, ids: String) -> Result<Sight> {
        let select = entries!(
            "m.past = 0 AND m.id = ANY(ARRAY(SELECT json_array_elements_text(CAST($1 AS JSON))))",
            ", COALESCE((SELECT sequence FROM facts WHERE key = $2), 0) AS users"
        );
        let mut lent = self.lend(&self.0.readers).await?;
        let rows = select.bind(ids).bind(FactTable::USERS).fetch_all(lent.connection()).await?;
        lent.give_back();
        let users = rows.first().map(|row| number(row, "users")).transpose()?;
        let mut sight = Sight { rows: HashMap::new(), users };
        for row in rows {
            sight.rows.entry(parsed(&row, "id")?).or_default().push(row);
        }
        Ok(sight)
    }
}

impl std::fmt::Debug for Sight {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("Sight")
    }
}

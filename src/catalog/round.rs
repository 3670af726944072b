//! Sorting many changes into rounds. Those of one round need not see each other, and so share all their statements.

use std::collections::{HashMap, HashSet};

use super::change::Change;
use super::error::Result;
use super::messages::Standing;
use super::model::{Head, Which};
use super::request::{Effect, NameChange};
use super::rows::{list_of, number, with_list};
use crate::id::MessageId;
use crate::name::VersionId;

/// What the changes of a round must know, as it was before the first of them.
pub(super) struct Round<'a> {
    ids: Vec<&'a MessageId>,
    standings: HashMap<MessageId, Standing>,
    named: HashMap<VersionId, Head>,
    sequence: Option<u64>,
}

/// The indices of the requests in each round. A name comes only once in a round, except to have several of its versions removed.
pub(super) fn rounds(requests: &[NameChange]) -> Vec<Vec<usize>> {
    let mut rounds: Vec<Vec<usize>> = Vec::new();
    // For each name: its latest round, and the versions that this removes.
    let mut latest = HashMap::<&MessageId, (usize, HashSet<VersionId>)>::new();
    for (index, NameChange { id, effect, .. }) in requests.iter().enumerate() {
        let removed = named_version(effect).filter(|_| matches!(effect, Effect::Remove { .. }));
        let (round, others) = latest
            .entry(id)
            .and_modify(|(round, others)| {
                if others.is_empty() || removed.is_none_or(|version| others.contains(&version)) {
                    *round += 1;
                    others.clear();
                }
            })
            .or_default();
        others.extend(removed);
        rounds.resize(rounds.len().max(*round + 1), Vec::new());
        rounds[*round].push(index);
    }
    rounds
}

fn named_version(effect: &Effect) -> Option<VersionId> {
    match effect {
        Effect::Remove { which: Which::Exactly(version), .. }
        | Effect::Amend { which: Which::Exactly(version), .. } => Some(*version),
        _ => None,
    }
}

impl<'a> Round<'a> {
    pub async fn read(change: &mut Change<'_>, requests: &[&'a NameChange]) -> Result<Self> {
        let ids = Vec::from_iter(requests.iter().map(|request| &request.id));
        let versions = Vec::from_iter(requests.iter().filter_map(|request| named_version(&request.effect)));
        let named = if versions.is_empty() { Vec::new() } else { change.heads_of(&versions).await? };
        let named = named.into_iter().map(|head| (head.version, head)).collect();
        Ok(Self { standings: change.standings(&ids).await?, ids, named, sequence: None })
    }

    pub fn standing(&self, id: &MessageId) -> Standing {
        self.standings.get(id).cloned().unwrap_or_default()
    }

    pub fn find(&self, id: &MessageId, which: Which) -> Option<Head> {
        match which {
            Which::Current => self.standings.get(id)?.current.clone(),
            Which::Null => self.standings.get(id)?.null.clone(),
            Which::Exactly(version) => self.named.get(&version).filter(|head| head.id == *id).cloned(),
        }
    }

    /// That of the new versions which were not announced.
    pub async fn sequence(&mut self, change: &mut Change<'_>, floor: u64) -> Result<u64> {
        match self.sequence {
            Some(sequence) => Ok(sequence),
            None => Ok(*self.sequence.insert(change.next_sequence(&self.ids, floor).await?)),
        }
    }
}

impl Change<'_> {
    /// It is also above that of every pack whose members are not on record, and of every version whose
    /// removal the log may lack.
    pub(super) async fn next_sequence(&mut self, ids: &[&MessageId], floor: u64) -> Result<u64> {
        let select = with_list!(
            self,
            "WITH names (name) AS (SELECT value ->> 0 FROM",
            ") SELECT COALESCE(MAX(sequence), 0) AS latest FROM (
                 SELECT (SELECT sequence FROM messages WHERE past = 0 AND id = name) AS sequence FROM names
                 UNION ALL SELECT (SELECT MAX(sequence) FROM messages WHERE past = 1 AND id = name) FROM names
                 UNION ALL SELECT (SELECT MAX(sequence) FROM blobs WHERE state <> 'live' AND message = name) FROM names
                 UNION ALL SELECT MAX(sequence) FROM blobs WHERE state <> 'live' AND kind = 'pack'
                 UNION ALL SELECT MAX(sequence) FROM outbox
             ) AS known"
        );
        Ok(floor.max(number(&self.fetch(select.bind(list_of(ids))).await?[0], "latest")? + 1))
    }
}

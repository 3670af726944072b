//! What S3 says that the versions of one name are, after each change.

use crate::attributes::Versioning;
use crate::catalog::Head;

pub const WRITE_FIELD: &str = "write";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Change {
    Put {
        pack: bool,
        retains: bool,
    },
    Delete,
    /// These name a version by its place, from the latest.
    Remove(usize),
    Retain(usize),
    Hold(usize, bool),
    Tag(usize),
    SetVersioning(Versioning),
    EnableLock,
}

/// A version as a client sees it.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Seen {
    /// A delete marker has none.
    pub write: Option<usize>,
    pub is_kept: bool,
    pub is_retained: bool,
    pub is_held: bool,
    pub tag: Option<String>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct State {
    /// The latest first.
    pub versions: Vec<Seen>,
    pub versioning: Versioning,
    pub has_lock: bool,
}

impl Seen {
    pub fn of(head: &Head) -> Self {
        Self {
            write: head.metadata.get(WRITE_FIELD).map(|write| write.parse().unwrap()),
            is_kept: head.attributes.kept,
            is_retained: head.attributes.retention.is_some(),
            is_held: head.attributes.legal_hold == Some(true),
            tag: head.attributes.tags.get("step").cloned(),
        }
    }

    pub fn is_locked(&self) -> bool {
        self.is_retained || self.is_held
    }
}

impl State {
    /// What S3 says that a change does. There is nothing if it must be refused.
    pub fn after(&self, change: Change, step: usize) -> Option<Self> {
        let (mut next, is_kept) = (self.clone(), self.versioning == Versioning::Enabled);
        let amended = |place: usize| self.versions[place].write.map(|_| place);
        match change {
            Change::Put { .. } | Change::Delete => {
                next.versions.retain(|version| is_kept || version.is_kept);
                let added = match change {
                    Change::Put { retains, .. } => {
                        Some(Seen { write: Some(step), is_retained: retains, ..Seen::default() })
                    }
                    _ => (self.versioning != Versioning::Off).then(Seen::default),
                };
                next.versions.splice(..0, added.map(|version| Seen { is_kept, ..version }));
            }
            Change::Remove(place) => {
                _ = Some(next.versions.remove(place)).filter(|version| !version.is_locked())?
            }
            Change::Retain(place) => next.versions[amended(place)?].is_retained = true,
            Change::Hold(place, is_held) => next.versions[amended(place)?].is_held = is_held,
            Change::Tag(place) => next.versions[amended(place)?].tag = Some(step.to_string()),
            Change::SetVersioning(Versioning::Suspended) if self.has_lock => return None,
            Change::SetVersioning(versioning) => next.versioning = versioning,
            Change::EnableLock => next.has_lock = is_kept.then_some(true)?,
        }
        Some(next)
    }
}

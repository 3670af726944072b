//! What may be asked of the [`gate`](super::gate), and what it answers.

use std::sync::Arc;

use super::log::Receipt;
use super::model::{BlobEntry, Head, NewBlob, Which};
use crate::attributes::Attributes;
use crate::blob::Owner;
use crate::id::MessageId;
use crate::name::{BlobName, VersionId};

type Test = dyn Fn(Option<&Head>) -> bool + Send + Sync;

pub type Edit = Arc<dyn Fn(&mut Attributes) + Send + Sync>;

/// What must hold of a name's current version, or of there being none. A change that names another
/// version has it tested on that. The default always holds.
#[derive(Clone, Default)]
pub struct Condition(Option<Arc<Test>>);

/// What every change is given.
#[derive(Debug, Clone, Copy, Default)]
pub struct Terms {
    /// The least sequence that anything new may get.
    pub floor: u64,
    /// The end of the lease on a blob that is announced, and on one that is retired, for its readers.
    pub keep_until: i64,
}

/// A message that is about to be written.
#[derive(Clone, Copy)]
pub struct Writer<'a> {
    pub id: &'a MessageId,
    pub condition: &'a Condition,
}

/// A blob that is about to be written, for one message or for several.
pub struct Announcement<'a> {
    pub blob: BlobName,
    /// The devices that its shards go to.
    pub homes: &'a [usize],
    pub owner: &'a Owner,
    pub writers: &'a [Writer<'a>],
}

#[derive(Debug)]
pub struct Announced {
    /// It is above the sequence of every version of the messages that a replay or a survey could bring.
    pub sequence: u64,
    pub epoch: u64,
    /// For each writer, whether its condition holds. Unless one does, nothing was announced.
    pub holds: Vec<bool>,
}

pub struct NameChange {
    pub id: MessageId,
    pub condition: Condition,
    /// Whether the name's bucket must exist at the moment of the change.
    pub needs_bucket: bool,
    pub effect: Effect,
}

pub enum Effect {
    /// A writer's. The version that it replaces is retired, unless its bucket keeps it.
    Write(Box<NewBlob>),
    /// The same for a version whose blobs are live already.
    Assemble(Box<Assembly>),
    /// Ends the null version. Where versions are kept, it adds a delete marker instead, with `marks_absent`
    /// even to a name that has no current version.
    Delete {
        marker: VersionId,
        marks_absent: bool,
    },
    /// Removes one version for good.
    Remove {
        which: Which,
        bypasses_governance: bool,
        spares_current: bool,
    },
    Amend {
        which: Which,
        edit: Edit,
        bypasses_governance: bool,
    },
}

/// A copy, or the completion of an upload.
pub struct Assembly {
    /// The gate gives it its sequence.
    pub head: Head,
    pub blobs: Vec<BlobEntry>,
    /// Whether the blobs are parts of the head's upload, which then ends.
    pub ends_upload: bool,
}

/// A change that was made.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Changed {
    /// The version or the marker that it has added, amended or removed by its id.
    pub head: Option<Head>,
    pub had_version: bool,
    /// What its maker must wait for before it answers. A plain write or deletion has none.
    pub receipt: Option<Receipt>,
}

/// Why a change was not made.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Denial {
    ConditionFailed,
    /// A blob or the upload has changed its state meanwhile, so shards may be gone.
    TooLate,
    /// A survey has taken a stalled writer's pack, and decided on its members.
    Overtaken,
    NoBucket,
    /// The name is that of a bucket with versions in it.
    NotEmpty,
    NoVersion,
    IsMarker,
    Locked,
    OverQuota,
    BucketState(&'static str),
}

pub type Outcome = std::result::Result<Changed, Denial>;

impl Condition {
    pub fn new(test: impl Fn(Option<&Head>) -> bool + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(test)))
    }

    /// That the name still has this version, or still none.
    pub fn unchanged(seen: Option<VersionId>) -> Self {
        Self::new(move |current| current.map(|head| head.version) == seen)
    }

    pub fn and(self, other: Self) -> Self {
        match (self.is_trivial(), other.is_trivial()) {
            (true, _) => other,
            (_, true) => self,
            _ => Self::new(move |current| self.holds(current) && other.holds(current)),
        }
    }

    pub fn is_trivial(&self) -> bool {
        self.0.is_none()
    }

    pub fn holds(&self, current: Option<&Head>) -> bool {
        self.0.as_ref().is_none_or(|test| test(current))
    }
}

//! What became of the blobs that were to move.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// A report has at most this many different reasons.
const MAX_REASONS: usize = 100;

/// What a migration or a drain did, or with `dry_run` would do.
#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
pub struct MoveReport {
    /// The blobs that this front end wrote anew. An object has one, or one for each part, and small objects share one.
    pub moved: u64,
    /// Their size on the devices before, all of which is read and then freed.
    pub bytes_freed: u64,
    /// Their size afterwards. For a dry run it is an estimate.
    pub bytes_written: u64,
    /// The blobs that differ from the settings only in what their writers chose.
    pub left_as_chosen: u64,
    /// The blobs that should have moved and did not.
    pub failed: u64,
    /// Why, in up to 100 lines. A reason that is one message's own begins with its id.
    pub reasons: Vec<String>,
    pub dry_run: bool,
}

/// What became of one blob.
pub(super) enum Step {
    Nothing,
    Left,
    Moved {
        before: u64,
        after: u64,
    },
    /// Another mover is at work on it.
    Taken,
    /// It failed for a reason that may be gone after this many passes.
    Hindered(String, usize),
    /// The settings or the devices rule it out.
    Refused(String),
    Failed(String),
}

/// One walk through the blobs.
#[derive(Debug, Default)]
pub(super) struct Pass {
    pub report: MoveReport,
    pub has_moved_any: bool,
    /// After how many passes that move nothing there is no more hope for what is left.
    pub patience: usize,
    pub refusal: Option<String>,
}

impl MoveReport {
    pub(super) fn fail(&mut self, reason: String) {
        self.failed += 1;
        note_reason(&mut self.reasons, reason);
    }
}

impl Pass {
    /// It goes on with the sums of what has moved, and judges all else anew.
    pub fn after(report: MoveReport) -> Self {
        Self {
            report: MoveReport { left_as_chosen: 0, failed: 0, reasons: Vec::new(), ..report },
            ..Self::default()
        }
    }

    pub fn add(&mut self, step: Step) {
        match step {
            Step::Nothing => {}
            Step::Left => self.report.left_as_chosen += 1,
            Step::Moved { before, after } => {
                self.has_moved_any = true;
                self.report.moved += 1;
                self.report.bytes_freed += before;
                self.report.bytes_written += after;
            }
            Step::Taken => self.patience = usize::MAX,
            Step::Hindered(reason, patience) => {
                self.patience = self.patience.max(patience);
                self.report.fail(reason);
            }
            Step::Refused(reason) => {
                self.refusal = Some(reason.clone());
                self.report.fail(reason);
            }
            Step::Failed(reason) => self.report.fail(reason),
        }
    }
}

pub(super) fn note_reason(reasons: &mut Vec<String>, reason: String) {
    if reasons.len() < MAX_REASONS && !reasons.contains(&reason) {
        reasons.push(reason);
    }
}

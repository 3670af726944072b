//! What it takes to give stored bytes a new blob.

use super::Drafts;
use crate::catalog::PackTable;
use crate::service::blobs::recover::Recovery;

#[derive(Debug)]
pub(in crate::service) struct Rewriter {
    pub drafts: Drafts,
    pub recovery: Recovery,
    pub packs: PackTable,
}

//! How much of each pack lies unused, which tells the compactor what is worth rewriting.

use std::collections::BTreeMap;

use super::blobs::blob_entry;
use super::change::Change;
use super::error::Result;
use super::rows::{PAGE, list_of, number, to_json, with_list};
use crate::blob::Role;
use crate::device::BlobName;

/// About what a member's entry takes of a pack's directory.
const ENTRY_BYTES: u64 = 256;

/// The bytes that some packs have gained.
#[derive(Debug, Default)]
pub(super) struct Waste(BTreeMap<BlobName, u64>);

impl Waste {
    pub fn add(&mut self, pack: BlobName, members: u64, bytes: u64) {
        *self.0.entry(pack).or_default() += bytes + members * ENTRY_BYTES;
    }
}

impl Change<'_> {
    pub(super) async fn add_waste(&mut self, Waste(gains): Waste) -> Result<()> {
        let rows = Vec::from_iter(gains.into_iter().filter(|(_, bytes)| *bytes > 0));
        if !rows.is_empty() {
            let insert = with_list!(
                self,
                "INSERT INTO waste SELECT value ->> 0, CAST(value ->> 1 AS BIGINT), $2 FROM",
                ""
            );
            self.execute(insert.bind(to_json(&rows)).bind(self.now())).await?;
        }
        Ok(())
    }

    /// Counts it anew from the members that are in use.
    pub(super) async fn recount_waste(&mut self, packs: &[BlobName]) -> Result<()> {
        for page in packs.chunks(PAGE as usize).map(list_of) {
            let delete = with_list!(self, "DELETE FROM waste WHERE blob IN (SELECT value ->> 0 FROM", ")");
            self.execute(delete.bind(&page)).await?;
            let select = with_list!(
                self,
                "SELECT *, (SELECT COUNT(*) FROM extents WHERE blob = blobs.version) AS tenants,
                     (SELECT CAST(COALESCE(SUM(length), 0) AS BIGINT) FROM extents WHERE blob = blobs.version) AS used
                 FROM blobs WHERE version IN (SELECT value ->> 0 FROM",
                ") AND state = 'live'"
            );
            let mut waste = Waste::default();
            for row in self.fetch(select.bind(&page)).await? {
                let pack = blob_entry(&row)?.manifest;
                if let Some(Role::Pack { directory, members }) = pack.role {
                    let (tenants, used) = (number(&row, "tenants")?, number(&row, "used")?);
                    waste.add(pack.name, members.saturating_sub(tenants), directory.saturating_sub(used));
                }
            }
            self.add_waste(waste).await?;
        }
        Ok(())
    }
}

//! Comparing what the store shows, and what lies on its devices, with the model.

use super::{Harm, IDS, Operation, World, message_id};
use crate::catalog::{BlobRow, BlobState, StrayReason};
use crate::service::ServiceError;
use crate::service::simulation::disk::{file_names, shard_name};
use crate::service::simulation::model::Reading;
use crate::service::simulation::store::{CHECKPOINT_SEGMENTS, DEVICES};

impl World {
    pub(super) fn read_all(&mut self) {
        for id in 0..IDS {
            let reading = match self.store.get(&message_id(id)) {
                Ok(bytes) => {
                    let write = self.writes.iter().position(|write| write.id == id && write.bytes == bytes);
                    Reading::Write(write.expect("a read gave bytes that were never written"))
                }
                Err(ServiceError::NoSuchMessage(_)) => Reading::Absent,
                Err(error) => panic!("a read failed: {error}"),
            };
            self.story.push(format!("  message {id} reads as {reading:?}"));
            self.promises[id].observe(reading);
            self.readings[id] = reading;
            self.blobs[id] = None;
            if let Reading::Write(write) = reading {
                let message =
                    self.store.call(async |service| service.index.find(&message_id(id)).await).unwrap();
                self.blobs[id] = Some(message.extents[0].name());
                self.writes[write].versions.extend(self.blobs[id]);
            }
        }
    }

    /// The names of the shards of the messages that can be read.
    fn current_shards(&self) -> impl Iterator<Item = String> {
        std::collections::BTreeSet::from_iter(self.blobs.into_iter().flatten()).into_iter().map(shard_name)
    }

    pub(super) fn check_healed(&self) {
        let shards = self.store.machine.state().disk.shards();
        let rows = self.rows().into_iter().filter(|row| row.state == BlobState::Live);
        for name in rows.map(|row| shard_name(row.name)) {
            let sound = shards.iter().filter(|(path, is_sound)| *is_sound && path.ends_with(&name)).count();
            assert_eq!(sound, DEVICES, "{name} lacks sound shards");
        }
    }

    fn rows(&self) -> Vec<BlobRow> {
        self.store.call(async |service| service.index.blobs.catalog.blobs(None).await).unwrap()
    }

    /// Does what the manual asks of an operator, and then expects the messages and nothing else.
    pub fn settle_and_check_for_leaks(&mut self) {
        if self.lacks_catalog {
            self.run(Operation::Rebuild);
        }
        if !self.store.is_running() {
            self.run(Operation::Start);
        }
        if let Some((_, harm)) = self.outage {
            self.run(Operation::Recover);
            // A device that was away at the last start keeps its partial files for a day, or until the next.
            if harm == Harm::Unmount {
                self.run(Operation::Start);
            }
        }
        self.run(Operation::Heal);
        let summary = self.store.call(async |service| service.accounting.summary().await).unwrap();
        assert!(!summary.catalog_behind);
        if summary.unaccounted_versions > 0 {
            self.run(Operation::OutlastGrace);
        }
        // A stray whose last trailer has rotted never expires, since nothing shows what it was.
        if self.has_rotted {
            self.store.call(async |service| {
                let strays = service.accounting.list(None).await.unwrap().versions;
                for stray in strays.iter().filter(|stray| stray.reason == StrayReason::Unreadable) {
                    service.accounting.purge(stray.version.parse().ok()).await.unwrap();
                }
            });
        }
        self.run(Operation::Compact);
        self.store.call(async |service| service.accounting.survey().await).unwrap();

        let mut expected: Vec<_> = self.current_shards().collect();
        let mut rows = self.rows();
        rows.retain(|row| row.state != BlobState::Collected);
        let log =
            rows.iter().rev().take(CHECKPOINT_SEGMENTS).filter(|row| row.name.segment_number().is_some());
        expected.extend(log.map(|row| shard_name(row.name)));
        assert_eq!(rows.len(), expected.len(), "rows have leaked: {rows:?}");
        expected.push(".tannery-device".into());
        expected.sort();
        for device in 0..DEVICES {
            let mut names = file_names(&self.store.device(device));
            names.sort();
            assert_eq!(names, expected, "files have leaked on device {device}");
        }
        // The first survey may only end the epoch that was under way.
        (0..2).for_each(|_| self.store.call(async |service| service.accounting.survey().await).unwrap());
        assert_eq!(self.rows().len(), rows.len(), "collected blobs are remembered beyond the horizon");
    }
}

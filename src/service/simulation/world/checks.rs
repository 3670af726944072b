//! Comparing what the store shows, and what lies on its devices, with the model.

use super::{Harm, IDS, Operation, World, Write, message_id};
use crate::catalog::StrayReason;
use crate::device::Version;
use crate::service::ServiceError;
use crate::service::simulation::disk::{file_names, shard_name};
use crate::service::simulation::model::Reading;
use crate::service::simulation::store::DEVICES;

impl World {
    pub(super) fn read_all(&mut self) {
        for id in 0..IDS {
            let reading = match self.store.get(&message_id(id)) {
                Ok(bytes) => {
                    let write = self.writes.iter().position(|write| write.id == id && write.bytes == bytes);
                    Reading::Write(write.expect("a read gave bytes that were never written"))
                }
                Err(ServiceError::NoSuchMessage(_)) => Reading::Absent,
                Err(ServiceError::Destroyed { .. } | ServiceError::DevicesAway { .. }) => Reading::Unreadable,
                Err(error) => panic!("a read failed: {error}"),
            };
            self.story.push(format!("  message {id} reads as {reading:?}"));
            self.promises[id].observe(reading);
            self.readings[id] = reading;
            self.blobs[id] = None;
            if let Reading::Write(write) = reading {
                let message =
                    self.store.call(async |service| service.index.find(&message_id(id)).await).unwrap();
                self.blobs[id] = Some(message.extents[0].version());
                self.writes[write].versions.extend(self.blobs[id]);
            }
            if let Some(write) =
                self.promises[id].certain_write().filter(|&write| reading != Reading::Write(write))
            {
                self.check_shown_as_unaccounted(write);
            }
        }
    }

    fn check_shown_as_unaccounted(&self, write: usize) {
        let listed = self.store.call(async |service| service.accounting.list(None).await).unwrap().versions;
        let is_listed = |version: &Version| listed.iter().any(|listed| listed.version == version.to_string());
        let Write { versions, is_packed, perhaps_in, .. } = &self.writes[write];
        let is_shown = match *is_packed || !perhaps_in.is_empty() {
            false => versions.iter().all(is_listed),
            true => versions.iter().chain(perhaps_in).any(is_listed),
        };
        assert!(
            is_shown || self.ignorance.of_devices,
            "the catalog has lost write {write}, and does not say so"
        );
    }

    /// The names of the shards of the messages that can be read.
    fn current_shards(&self) -> impl Iterator<Item = String> {
        std::collections::BTreeSet::from_iter(self.blobs.into_iter().flatten()).into_iter().map(shard_name)
    }

    pub(super) fn check_healed(&self) {
        let shards = self.store.machine.state().disk.shards();
        for (blob, promise) in self.blobs.iter().zip(&self.promises) {
            let Some(name) = blob.map(shard_name) else { continue };
            let sound = shards.iter().filter(|(path, is_sound)| *is_sound && path.ends_with(&name)).count();
            assert!(
                sound == DEVICES || sound == 1 && promise.may_be_a_ruin(),
                "{name} has {sound} sound shards"
            );
        }
    }

    /// Does what the manual asks of an operator, and then expects the messages and nothing else.
    pub fn settle_and_check_for_leaks(&mut self) {
        if self.is_behind() {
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
        if self.is_behind() {
            [Operation::Rebuild, Operation::Start].into_iter().for_each(|next| self.run(next));
        }
        for id in 0..IDS {
            if self.readings[id] != Reading::Absent && self.promises[id].may_be_a_ruin()
                || self.readings[id] == Reading::Unreadable
            {
                self.run(Operation::Delete { id });
            }
        }
        self.run(Operation::Heal);
        let summary =
            |world: &Self| world.store.call(async |service| service.accounting.summary().await).unwrap();
        if summary(self).catalog_behind {
            [Operation::Rebuild, Operation::Start, Operation::Heal]
                .into_iter()
                .for_each(|next| self.run(next));
        }
        if summary(self).unaccounted_versions > 0 {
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

        let mut expected: Vec<_> = self.current_shards().collect();
        let rows = self.store.call(async |service| service.index.blobs.catalog.blobs(None).await).unwrap();
        assert_eq!(rows.len(), expected.len(), "rows have leaked: {rows:?}");
        expected.push(".tannery-device".into());
        expected.sort();
        for device in 0..DEVICES {
            let mut names = file_names(&self.store.device(device));
            names.sort();
            assert_eq!(names, expected, "files have leaked on device {device}");
        }
    }
}

//! New devices, and places where a disk should be mounted and is not.
//!
//! A link to a folder in `/dev/shm` stands for a mounted disk, and a plain directory for its bare mount point.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::PathBuf;

use tempfile::TempDir;

use crate::support::*;

struct Machine {
    server: Server,
    disks: TempDir,
}

impl Machine {
    fn with_disks(count: usize) -> Option<Self> {
        let server = Server::stopped(&[]);
        let file_system = |folder: &TempDir| folder.path().metadata().unwrap().dev();
        let disks = tempfile::tempdir_in("/dev/shm")
            .ok()
            .filter(|disks| file_system(disks) != file_system(&server.root));
        if disks.is_none() {
            report_skipped("the tests of mounts, because /dev/shm is no file system of its own");
        }
        let machine = Self { server, disks: disks? };
        (0..count).for_each(|disk| machine.mount(disk));
        Some(machine)
    }

    fn mount_point(&self, disk: usize) -> PathBuf {
        self.server.root.path().join(format!("disk{disk}"))
    }

    fn mount(&self, disk: usize) {
        let folder = self.disks.path().join(disk.to_string());
        fs::create_dir_all(&folder).unwrap();
        // This fails if anything was stored underneath.
        _ = fs::remove_dir(self.mount_point(disk));
        symlink(folder, self.mount_point(disk)).unwrap();
    }

    fn unmount(&self, disk: usize) {
        _ = fs::remove_file(self.mount_point(disk));
        fs::create_dir(self.mount_point(disk)).unwrap();
    }

    fn list(&mut self, count: usize) {
        let devices = Vec::from_iter((0..count).map(|disk| format!("disk{disk}/tannery")));
        self.server.settings = vec![("DEVICES".into(), devices.join(",")), ("PARITY".into(), "2".into())];
    }

    #[track_caller]
    fn assert_refuses(&self, command: &str, disk: usize) {
        let (code, _, complaint) = self.server.run(&Vec::from_iter(command.split(' ')));
        let words = format!("disk{disk}/tannery would store on the disk underneath");
        assert!(code != 0 && complaint.contains(&words), "{command}: {complaint}");
        assert_eq!(fs::read_dir(self.mount_point(disk)).unwrap().count(), 0);
    }
}

#[test]
fn a_first_start_after_init_stores_nothing_under_a_mount_point() {
    let Some(mut machine) = Machine::with_disks(6) else { return };
    let init = "init disk0 disk1 disk2 disk3 disk4 disk5 --parity 3 --dir data";
    machine.unmount(5);
    machine.assert_refuses(init, 5);
    machine.mount(5);
    assert_eq!(machine.server.run(&Vec::from_iter(init.split(' '))).0, 0);

    [4, 5].into_iter().for_each(|disk| machine.unmount(disk));
    let settings = [("CONFIG", "data/tannery.toml"), ("S3_LISTEN", "127.0.0.1:0")];
    machine.server.settings = settings.map(|(key, value)| (key.into(), value.into())).into();
    machine.server.restart();
    let (code, info, _) = machine.server.run(&["put", "data/env", "--id", "m", "--json"]);
    let info: Value = serde_json::from_str(&info).unwrap();
    assert_eq!((code, &info["missing_devices"]), (0, &json!([4, 5])));
    machine.assert_refuses("devices replace 4", 4);
    machine.assert_refuses("devices add", 5);

    [4, 5].into_iter().for_each(|disk| machine.mount(disk));
    eventually("it has healed", || (!machine.server.run(&["ls"]).1.contains("degraded")).then_some(()));
}

#[test]
fn no_device_is_made_on_a_bare_mount_point_unless_it_is_meant() {
    let Some(mut machine) = Machine::with_disks(5) else { return };
    machine.list(4);
    [2, 3].into_iter().for_each(|disk| machine.unmount(disk));
    machine.assert_refuses("serve --listen 127.0.0.1:0", 2);
    [2, 3].into_iter().for_each(|disk| machine.mount(disk));
    machine.server.restart();
    machine.server.put("m", "hello");

    machine.unmount(5);
    machine.list(6);
    machine.server.restart();
    machine.assert_refuses("devices add", 5);
    assert_eq!(machine.server.device_report(4)["duty"], "serving", "the one that is mounted was added");
    fs::write(machine.mount_point(5).join(".tannery-here"), "").unwrap();
    assert_eq!(machine.server.call("POST /v1/admin/new-devices").ok()["devices"], json!([5]));

    machine.unmount(0);
    machine.assert_refuses("devices replace 0", 0);
    remove_all(machine.disks.path().join("0")).unwrap();
    machine.mount(0);
    assert_eq!(machine.server.call("POST /v1/admin/devices/0/replace").ok()["rebuilt"], 1);
}

#[test]
fn the_store_goes_on_as_it_was_until_new_devices_are_added() {
    let mut server = Server::start(&[("DEVICES", "4"), ("PARITY", "2")]);
    server.put("old", "x");
    for has_record in [true, false] {
        server.kill();
        if !has_record {
            crate::database::Database::of(&server).run("DELETE FROM settings WHERE name = 'devices_seen'");
        }
        server.settings[0].1 = "8".into();
        server.restart();
        let info = server.put("m", "hello");
        assert!(
            info["degraded"] == false && info["protection"].as_str().unwrap().starts_with("2+2"),
            "{info}"
        );
        let (code, status, _) = server.run(&["status"]);
        assert!(code == 0 && status.contains("4 of 4 online") && !status.contains("replace"), "{status}");
        assert!(status.contains("device 7 is new") && status.contains("`tannery devices add`"), "{status}");
        assert_eq!(server.call("DELETE /v1/messages/m").status, 204);
        eventually("its space is freed", || (files_in(&server.device(0)).len() == 1).then_some(()));
    }
    assert_eq!(server.call("POST /v1/admin/new-devices").ok()["devices"], json!([4, 5, 6, 7]));
    assert!(server.put("wide", "x")["protection"].as_str().unwrap().starts_with("6+2"));

    // One that has been a device is missed, also by a catalog that has only the blobs to go by.
    server.kill();
    remove_all(server.device(7)).unwrap();
    server.remove_catalog();
    server.rebuild();
    assert_eq!(server.put("m", "x")["missing_devices"], json!([7]));
}

#[test]
fn a_parity_must_fit_the_devices_with_the_new_ones() {
    let mut server = Server::start(&[("DEVICES", "3"), ("PARITY", "1")]);
    server.settings[0].1 = "10".into();
    assert!(server.try_restart().unwrap_err().contains("parity 1 cannot be built on 10 devices"));
    server.settings[1].1 = "4".into();
    server.restart();
    assert!(server.run(&["status"]).1.contains("`tannery devices add`"));
    assert_eq!(server.run(&["devices", "add"]).0, 0);
    assert_eq!(server.put("m", "x")["device_losses_tolerated"], 4);
}

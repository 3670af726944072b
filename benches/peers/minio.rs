//! A sealed store beside MinIO, both on 16 directories with a parity of 4, through s5cmd.
//!
//! It needs `minio`, `mc` and `s5cmd` on the path. conda-forge has them as `minio-server`, `minio-client` and `s5cmd`.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use crate::load::sealed_server;
use crate::report::{Target, heading, is_selected, medians, row, seconds};
use crate::s3_client::{ACCESS_KEY, S3, SECRET_KEY};
use crate::server::{eventually, random_bytes};

const TURNS: usize = 3;

struct Work {
    name: &'static str,
    objects: usize,
    size: usize,
    /// Tannery's rate over MinIO's, going in and coming out.
    targets: [Target; 2],
}

const WORKS: [Work; 2] = [
    Work {
        name: "1 MiB",
        objects: 256,
        size: 1 << 20,
        targets: [Target::AtLeast(1.5), Target::AtLeast(3.0)],
    },
    Work {
        name: "128 MiB",
        objects: 4,
        size: 128 << 20,
        targets: [Target::AtLeast(1.0), Target::AtLeast(1.2)],
    },
];

pub struct Minio {
    process: Child,
    pub address: String,
}

/// It says so if they are not.
pub fn are_peers_installed() -> bool {
    let are_there =
        ["minio", "mc", "s5cmd"].iter().all(|program| Command::new(program).arg("--help").output().is_ok());
    if !are_there {
        println!("Left out: it needs minio, mc and s5cmd on the path.");
    }
    are_there
}

pub fn run() {
    if !are_peers_installed() {
        return;
    }
    heading();
    if is_selected("replacing") {
        replacing();
    }
    for Work { name, objects, size, targets } in WORKS.into_iter().filter(|work| is_selected(work.name)) {
        let server = sealed_server();
        let minio = Minio::start(&server.root.path().join("minio"), false);
        let addresses = [S3::of(&server).host, minio.address.clone()];
        // The clients' own files stay in memory, so that the disk serves the stores alone.
        let files = tempfile::tempdir_in("/dev/shm").unwrap();
        let [source, target] = ["in", "out"].map(|name| files.path().join(name));
        fs::create_dir(&source).unwrap();
        (0..objects).for_each(|number| {
            fs::write(source.join(number.to_string()), random_bytes(size, number as u64)).unwrap()
        });
        for address in &addresses {
            eventually("a bucket is made", || s5cmd(address, &["mb", "s3://box"]).then_some(()));
        }

        let rate = |address: &str, from: &str, to: &str| {
            rustix::fs::sync();
            (objects * size) as f64 / seconds(|| assert!(s5cmd(address, &["cp", from, to]))) / 1e6
        };
        let [mut ours, mut theirs] = addresses.each_ref().map(|address| {
            let (mut turns, from) = (0.., format!("{}/", source.display()));
            move || rate(address, &from, &format!("s3://box/{}/", turns.next().unwrap()))
        });
        row(&format!("Objects of {name} in"), medians(TURNS, [&mut ours, &mut theirs]), "MB/s", targets[0]);
        let [mut ours, mut theirs] = addresses.each_ref().map(|address| {
            let (source, target) = (&source, &target);
            move || {
                let rate = rate(address, "s3://box/0/*", &format!("{}/", target.display()));
                assert!(fs::read(target.join("0")).unwrap() == fs::read(source.join("0")).unwrap());
                fs::remove_dir_all(target).unwrap();
                rate
            }
        });
        row(&format!("Objects of {name} out"), medians(TURNS, [&mut ours, &mut theirs]), "MB/s", targets[1]);
    }
}

/// Both lose a directory of the same objects. MinIO is asked to heal through its own client, `mc`.
fn replacing() {
    let (objects, size) = (64, 8 << 20);
    let mut server = sealed_server();
    server.settings.push(("REPAIR_ON_READ".into(), "false".into()));
    server.restart();
    let drives = server.root.path().join("minio");
    let (minio, files) = (Minio::start(&drives, false), tempfile::tempdir_in("/dev/shm").unwrap());
    (0..objects).for_each(|number| {
        fs::write(files.path().join(number.to_string()), random_bytes(size, number as u64)).unwrap()
    });
    for address in [&S3::of(&server).host, &minio.address] {
        eventually("a bucket is made", || s5cmd(address, &["mb", "s3://box"]).then_some(()));
        assert!(s5cmd(address, &["cp", &format!("{}/", files.path().display()), "s3://box/"]));
    }
    let rate = |lost: &Path, heal: &dyn Fn()| {
        fs::remove_dir_all(lost).and_then(|()| fs::create_dir(lost)).unwrap();
        rustix::fs::sync();
        (objects * size) as f64 / seconds(heal) / 1e6
    };
    let replace = || assert_eq!(server.call("POST /v1/admin/devices/3/replace").ok()["rebuilt"], objects + 1);
    // It keeps its drive's own records, so its time has no wait for a new drive to be noticed.
    let heal = || {
        let mut command = Command::new("mc");
        command.args(["admin", "heal", "--recursive", "--force", "--json", "peer/box"]).env("HOME", &drives);
        command.env("MC_HOST_peer", format!("http://{ACCESS_KEY}:{SECRET_KEY}@{}", minio.address));
        assert!(command.stdout(Stdio::null()).status().unwrap().success());
        assert_eq!(fs::read_dir(drives.join("3/box")).unwrap().count(), objects);
    };
    let rates = medians(
        TURNS,
        [&mut || rate(&server.device(3), &replace), &mut || rate(&drives.join("3/box"), &heal)],
    );
    row("Objects of 8 MiB healed, when replacing a disk", rates, "MB/s", Target::AtLeast(1.0));
}

pub fn s5cmd(address: &str, arguments: &[&str]) -> bool {
    let mut command = Command::new("s5cmd");
    command
        .args(["--endpoint-url", &format!("http://{address}"), "--numworkers", "32", "--log", "error"])
        .args(arguments);
    command.env_clear().envs(std::env::vars().filter(|(name, _)| name == "PATH" || name == "HOME"));
    command.envs([
        ("AWS_ACCESS_KEY_ID", ACCESS_KEY),
        ("AWS_SECRET_ACCESS_KEY", SECRET_KEY),
        ("AWS_REGION", "us-east-1"),
        ("AWS_EC2_METADATA_DISABLED", "true"),
    ]);
    command.status().unwrap().success()
}

impl Minio {
    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    pub fn start(root: &Path, is_encrypted: bool) -> Self {
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
        let mut command = Command::new("minio");
        command.args(["server", "--quiet", "--address", &address, &format!("{}/{{1...16}}", root.display())]);
        command.envs([
            ("MINIO_ROOT_USER", ACCESS_KEY),
            ("MINIO_ROOT_PASSWORD", SECRET_KEY),
            ("MINIO_BROWSER", "off"),
            ("MINIO_UPDATE", "off"),
            // Otherwise it refuses directories on the system's own disk.
            ("MINIO_CI_CD", "1"),
        ]);
        if is_encrypted {
            let key = format!("bench:{}=", "A".repeat(43));
            command.envs([("MINIO_KMS_SECRET_KEY", &*key), ("MINIO_KMS_AUTO_ENCRYPTION", "on")]);
        }
        let process = command.env("HOME", root).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        let minio = Self { process, address };
        eventually("MinIO listens", || TcpStream::connect(&minio.address).ok());
        minio
    }
}

impl Drop for Minio {
    fn drop(&mut self) {
        _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

//! A store with one object of some kind.

use crate::database::Database;
use crate::s3::client::*;
use crate::support::*;

/// In the order of the table's columns.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    Multipart,
    Packed,
    Empty,
    Old,
    Locked,
    Sealed,
    Degraded,
    Destroyed,
}

pub const KEY: &str = "specimen";

pub struct Specimen {
    pub kind: Kind,
    pub server: Server,
    pub s3: S3,
    pub bucket: String,
    pub bytes: Vec<u8>,
    /// If its bucket keeps versions.
    pub version: Option<String>,
    made: u64,
}

impl Specimen {
    pub fn new(kind: Kind) -> Self {
        let store = [("PARITY", "2"), ("ADMIN_TOKEN", "the-token-of-this-test"), ("DEVICES", "5")];
        let mut server = Server::stopped(&[&WITH_S3[..], &NO_HEALING, &store].concat());
        if kind == Kind::Sealed {
            assert_eq!(server.run(&["keygen", "key"]).0, 0);
            server.settings.push(("KEY_FILE".into(), "key".into()));
        }
        server.restart();
        let s3 = S3::of(&server);
        let mut specimen =
            Self { kind, server, s3, bucket: String::new(), bytes: Vec::new(), version: None, made: 0 };
        specimen.renew();
        specimen
    }

    /// Makes another of its kind, in a bucket of its own.
    pub fn renew(&mut self) {
        self.made += 1;
        self.bucket = format!("box{}", self.made);
        let size = match self.kind {
            Kind::Multipart => (5 << 20) + 1000,
            Kind::Packed => 1000,
            Kind::Empty => 0,
            _ => 300_000,
        };
        self.bytes = random_bytes(size, self.made);
        let (s3, path) = (&self.s3, format!("/{}", self.name()));
        let has_versions = matches!(self.kind, Kind::Old | Kind::Locked);
        let lock = [("x-amz-bucket-object-lock-enabled", if has_versions { "true" } else { "false" })];
        assert_eq!(s3.send(&format!("PUT /{}", self.bucket), &lock, "").status, 200);
        let put = |headers: &[(&str, &str)]| s3.send(&format!("PUT {path}"), headers, self.bytes.clone());
        let answer = match self.kind {
            Kind::Multipart => {
                let upload = s3.begin_upload(&path, &[]);
                let parts = (1..).zip(self.bytes.chunks(5 << 20));
                let tags = parts.map(|(number, part)| s3.put_part((&path, &upload), number, part.to_vec()));
                s3.complete((&path, &upload), &Vec::from_iter(tags))
            }
            Kind::Locked => put(&[
                ("x-amz-object-lock-mode", "COMPLIANCE"),
                ("x-amz-object-lock-retain-until-date", "2099-01-01T00:00:00Z"),
            ]),
            Kind::Degraded => {
                self.server.simulate([3], json!({"state": "offline"}));
                let answer = put(&[]);
                self.server.simulate([3], json!({}));
                answer
            }
            _ => put(&[]),
        };
        assert_eq!(answer.status, 200, "{}", answer.text());
        self.version = has_versions.then(|| answer.header("x-amz-version-id").into());
        match self.kind {
            Kind::Old => _ = s3.put(&path, "the current version"),
            Kind::Destroyed => self.destroy(),
            _ => {}
        }
        assert!(self.is_of_its_kind(), "{}", self.info());
    }

    /// Leaves one shard, and has the server find that out.
    fn destroy(&self) {
        let blobs = Database::of(&self.server)
            .run(&format!("SELECT version FROM blobs WHERE message = '{}'", self.name()));
        let shards =
            self.server.files().into_iter().filter(|path| path.ends_with(format!("{}.shard", blobs[0])));
        let mut shards = Vec::from_iter(shards);
        shards.remove(1);
        shards.iter().for_each(|shard| std::fs::remove_file(shard).unwrap());
        assert_eq!(self.server.call(&format!("POST /v1/admin/messages/{}/repair", self.id())).status, 503);
    }

    pub fn is_of_its_kind(&self) -> bool {
        let info = self.info();
        match self.kind {
            Kind::Multipart => info["part_sizes"] == json!([5 << 20, 1000]),
            Kind::Packed => info["packed"] == true,
            Kind::Empty => info["size"] == 0,
            Kind::Old => {
                info["size"] == self.bytes.len()
                    && self.s3.call(&format!("GET /{}", self.name())).bytes != self.bytes
            }
            Kind::Locked => self.s3.call(&format!("DELETE {}", self.s3_target())).status == 403,
            Kind::Sealed => info["sealed"] == true,
            Kind::Degraded => info["degraded"] == true && info["readable"] == true,
            Kind::Destroyed => info["readable"] == false,
        }
    }

    pub fn restart(&mut self) {
        self.server.restart();
        self.s3 = S3::of(&self.server);
    }

    pub fn name(&self) -> String {
        format!("{}/{KEY}", self.bucket)
    }

    pub fn id(&self) -> String {
        format!("{}%2F{KEY}", self.bucket)
    }

    /// Its version's id after these words, or nothing if it has none.
    pub fn version_after(&self, words: &str) -> String {
        self.version.as_ref().map_or(String::new(), |version| format!("{words}{version}"))
    }

    fn s3_target(&self) -> String {
        format!("/{}{}", self.name(), self.version_after("?versionId="))
    }

    pub fn info(&self) -> Value {
        self.server
            .call(&format!("GET /v1/messages/{}/info{}", self.id(), self.version_after("?version=")))
            .json()
    }

    pub fn read(&self) -> Answer {
        self.server.call(&format!("GET /v1/messages/{}{}", self.id(), self.version_after("?version=")))
    }
}

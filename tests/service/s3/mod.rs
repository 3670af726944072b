//! The S3 port. `tests/clients` tries it with real clients.

pub mod client;
mod guards;
mod manners;
mod multipart;
mod objects;
mod races;
mod targets;

use client::*;

use crate::support::*;

/// A server with the bucket `box`.
fn start(settings: &[(&str, &str)]) -> (Server, S3) {
    let server = Server::start(&[&WITH_S3[..], settings].concat());
    let s3 = S3::of(&server);
    s3.put("/box", "");
    (server, s3)
}

impl Answer {
    #[track_caller]
    fn assert_s3_error(&self, status: u16, code: &str) {
        assert_eq!((self.status, self.elements("Code")), (status, vec![code.into()]), "{}", self.text());
    }
}

impl S3 {
    #[track_caller]
    fn assert_holds(&self, path: &str, expected: &[u8]) {
        let answer = self.call(&format!("GET {path}"));
        assert_eq!(answer.status, 200, "{path}: {}", answer.text());
        assert!(answer.bytes == expected, "{path} came back different");
    }
}

//! The S3 port. `tests/clients` tries it with real clients.

pub mod client;
mod copies;
mod guards;
mod lifecycle;
mod locks;
mod log;
mod manners;
mod misreadings;
mod multipart;
mod objects;
mod packs;
mod policies;
mod races;
mod strangers;
mod targets;
mod upkeep;
mod users;
mod versions;

use std::io::{Read, Write};
use std::net::TcpStream;

use client::*;

use crate::support::*;

/// A server with the bucket `box`.
fn start(settings: &[(&str, &str)]) -> (Server, S3) {
    let server = Server::start(&[&WITH_S3[..], settings].concat());
    let s3 = S3::of(&server);
    s3.put("/box", "");
    (server, s3)
}

fn start_sealing(settings: &[(&str, &str)]) -> (Server, S3) {
    let mut server = Server::stopped(&[&WITH_S3[..], &[("KEY_FILE", "key")], settings].concat());
    assert!(server.command(&["keygen", "key"]).output().unwrap().status.success());
    server.restart();
    let s3 = S3::of(&server);
    s3.put("/box", "");
    (server, s3)
}

/// A second front end on the devices of one whose catalog is PostgreSQL.
fn join(first: &Server) -> (Server, S3) {
    let devices = Vec::from_iter((0..16).map(|number| first.device(number).display().to_string())).join(",");
    let mut server = Server::stopped(&[("DEVICES", &devices)]);
    server.settings.extend(first.settings.iter().cloned());
    server.restart();
    let s3 = S3::of(&server);
    (server, s3)
}

/// Kills the server, and gives it a catalog from its devices alone.
fn lose_catalog(server: &mut Server) -> S3 {
    server.remove_catalog();
    server.rebuild();
    S3::of(server)
}

/// Waits until all that the catalog knows is on the devices too.
fn await_log(server: &Server) {
    await_log_of(&crate::database::Database::of(server))
}

fn await_log_of(catalog: &crate::database::Database) {
    let unwritten = || catalog.run("SELECT records FROM outbox WHERE shipped = 0");
    eventually("the log is written", || unwritten().is_empty().then_some(()));
}

impl Answer {
    #[track_caller]
    fn assert_s3_error(&self, status: u16, code: &str) {
        assert_eq!((self.status, self.elements("Code")), (status, vec![code.into()]), "{}", self.text());
    }
}

/// Reads a `100 Continue`, which comes once the request has been let in and its body is wanted.
#[track_caller]
fn await_go_ahead(stream: &mut TcpStream) {
    assert_eq!(status_on(stream), 100);
    stream.read_exact(&mut [0; " Continue\r\n\r\n".len()]).unwrap();
}

impl S3 {
    /// A connection on which the head of a signed request has been sent.
    fn begin(&self, line: &str, headers: &[(&str, &str)]) -> TcpStream {
        let lines: String = self
            .sign(line, headers)
            .headers
            .iter()
            .map(|(name, value)| format!("{name}: {value}\r\n"))
            .collect();
        let mut stream = TcpStream::connect(&self.host).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        write!(stream, "{line} HTTP/1.1\r\n{lines}\r\n").unwrap();
        stream
    }

    fn set_versioning(&self, bucket: &str, status: &str) -> Answer {
        let document =
            format!("<VersioningConfiguration><Status>{status}</Status></VersioningConfiguration>");
        self.send(&format!("PUT /{bucket}?versioning"), &[], document)
    }

    /// Returns the new version's id.
    #[track_caller]
    fn put_version(
        &self,
        path: &str,
        headers: &[(&str, &str)],
        body: impl Into<reqwest::blocking::Body>,
    ) -> String {
        let answer = self.send(&format!("PUT {path}"), headers, body);
        assert_eq!(answer.status, 200, "{}", answer.text());
        answer.header("x-amz-version-id").into()
    }

    #[track_caller]
    fn assert_holds(&self, path: &str, expected: &[u8]) {
        let answer = self.call(&format!("GET {path}"));
        assert_eq!(answer.status, 200, "{path}: {}", answer.text());
        assert!(answer.bytes == expected, "{path} came back different");
    }
}

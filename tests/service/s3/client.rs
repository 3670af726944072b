//! Just enough of an S3 client to send what real ones would not. The benchmarks use it too.

use std::collections::BTreeMap;
use std::time::SystemTime;

use reqwest::blocking::{Body, Client, RequestBuilder};
use ring::{digest, hmac};

use crate::server::{Answer, Server, send};

pub const ACCESS_KEY: &str = "an-access-key-for-tests";
pub const SECRET_KEY: &str = "a-secret-key-for-tests";

pub const WITH_S3: [(&str, &str); 3] =
    [("S3_LISTEN", "127.0.0.1:0"), ("S3_ACCESS_KEY", ACCESS_KEY), ("S3_SECRET_KEY", SECRET_KEY)];

pub struct S3 {
    pub host: String,
    pub access_key: String,
    pub secret_key: String,
    pub region: &'static str,
    pub service: &'static str,
    client: Client,
}

/// The signature of a request's head, from which those of its chunks follow.
pub struct Signature {
    pub headers: BTreeMap<String, String>,
    key: hmac::Key,
    time_and_scope: String,
    latest: String,
}

pub fn sha256(bytes: &[u8]) -> String {
    hex::encode(digest::digest(&digest::SHA256, bytes))
}

fn now() -> String {
    humantime::format_rfc3339_seconds(SystemTime::now()).to_string().replace(['-', ':'], "")
}

impl Signature {
    fn next(&mut self, kind: &str, text: &str) -> String {
        let text = format!("AWS4-HMAC-SHA256{kind}\n{}\n{text}", self.time_and_scope);
        self.latest = hex::encode(hmac::sign(&self.key, text.as_bytes()));
        self.latest.clone()
    }

    /// The next chunk of a signed `aws-chunked` body. The last one is empty.
    pub fn chunk(&mut self, bytes: &[u8]) -> Vec<u8> {
        let signature =
            self.next("-PAYLOAD", &format!("{}\n{}\n{}", self.latest, sha256(b""), sha256(bytes)));
        [format!("{:x};chunk-signature={signature}\r\n", bytes.len()).as_bytes(), bytes, b"\r\n"].concat()
    }
}

impl S3 {
    pub fn of(server: &Server) -> Self {
        let log = server.log();
        let host = log.split_once("serving S3 on http://").unwrap().1.split_whitespace().next().unwrap();
        Self::at(host, server)
    }

    /// For another S3 server with the same keys.
    pub fn at(host: &str, server: &Server) -> Self {
        let [access_key, secret_key] = [ACCESS_KEY, SECRET_KEY].map(String::from);
        Self {
            host: host.into(),
            access_key,
            secret_key,
            region: "us-east-1",
            service: "s3",
            client: server.client.clone(),
        }
    }

    /// Signs a line such as `GET /bucket?prefix=a`, whose path and query are already encoded.
    pub fn sign(&self, line: &str, headers: &[(&str, &str)]) -> Signature {
        let time = now();
        let usual =
            [("host", &*self.host), ("x-amz-date", &time), ("x-amz-content-sha256", "UNSIGNED-PAYLOAD")];
        let headers: BTreeMap<String, String> =
            usual.iter().chain(headers).map(|&(name, value)| (name.into(), value.into())).collect();
        let names = Vec::from_iter(headers.keys().cloned()).join(";");
        let mut signature = self.signature(line, headers, &time);
        let authorization = format!(
            "AWS4-HMAC-SHA256 Credential={}/{}, SignedHeaders={names}, Signature={}",
            self.access_key,
            self.scope(&time),
            signature.latest
        );
        signature.headers.insert("authorization".into(), authorization);
        signature
    }

    /// The request of a presigned URL. The line must have a query.
    pub fn presigned(&self, line: &str) -> RequestBuilder {
        self.unsigned(&format!("{} {}", line.split_once(' ').unwrap().0, self.presigned_target(line)))
    }

    /// Its path and its query.
    pub fn presigned_target(&self, line: &str) -> String {
        let time = now();
        let line = format!(
            "{line}&X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential={}%2F{}&X-Amz-Date={time}\
             &X-Amz-Expires=600&X-Amz-SignedHeaders=host",
            self.access_key,
            self.scope(&time).replace('/', "%2F")
        );
        let signature = self.signature(&line, [("host".into(), self.host.clone())].into(), &time);
        format!("{}&X-Amz-Signature={}", line.split_once(' ').unwrap().1, signature.latest)
    }

    fn scope(&self, time: &str) -> String {
        format!("{}/{}/{}/aws4_request", &time[..8], self.region, self.service)
    }

    fn signature(&self, line: &str, headers: BTreeMap<String, String>, time: &str) -> Signature {
        let (method, target) = line.split_once(' ').unwrap();
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let mut parameters: Vec<(&str, &str)> =
            query.split_terminator('&').map(|pair| pair.split_once('=').unwrap_or((pair, ""))).collect();
        parameters.sort_by_key(|(name, _)| *name);
        let query =
            Vec::from_iter(parameters.iter().map(|(name, value)| format!("{name}={value}"))).join("&");
        let lines: String =
            headers.iter().map(|(name, value)| format!("{name}:{}\n", value.replace("  ", " "))).collect();
        let names = Vec::from_iter(headers.keys().cloned()).join(";");
        let payload = headers.get("x-amz-content-sha256").map_or("UNSIGNED-PAYLOAD", String::as_str);
        let canonical = format!("{method}\n{path}\n{query}\n{lines}\n{names}\n{payload}");

        let scope = self.scope(time);
        let key = |bytes: &[u8]| hmac::Key::new(hmac::HMAC_SHA256, bytes);
        let root = key(format!("AWS4{}", self.secret_key).as_bytes());
        let key =
            scope.split('/').fold(root, |parent, step| key(hmac::sign(&parent, step.as_bytes()).as_ref()));
        let mut signature =
            Signature { headers, key, time_and_scope: format!("{time}\n{scope}"), latest: String::new() };
        signature.next("", &sha256(canonical.as_bytes()));
        signature
    }

    pub fn signed(&self, line: &str, signature: &Signature) -> RequestBuilder {
        signature
            .headers
            .iter()
            .fold(self.unsigned(line), |request, (name, value)| request.header(name, value.as_bytes()))
    }

    pub fn unsigned(&self, line: &str) -> RequestBuilder {
        let (method, target) = line.split_once(' ').unwrap();
        self.client.request(method.parse().unwrap(), format!("http://{}{target}", self.host))
    }

    pub fn send(&self, line: &str, headers: &[(&str, &str)], body: impl Into<Body>) -> Answer {
        send(self.signed(line, &self.sign(line, headers)).body(body))
    }

    pub fn call(&self, line: &str) -> Answer {
        self.send(line, &[], "")
    }

    /// Stores a bucket, an object or a part.
    #[track_caller]
    pub fn put(&self, target: &str, body: impl Into<Body>) -> Answer {
        let answer = self.send(&format!("PUT {target}"), &[], body);
        assert_eq!(answer.status, 200, "{}", answer.text());
        answer
    }

    /// Returns the upload's id.
    #[track_caller]
    pub fn begin_upload(&self, path: &str, headers: &[(&str, &str)]) -> String {
        self.send(&format!("POST {path}?uploads"), headers, "").elements("UploadId").remove(0)
    }

    /// Returns the part's ETag.
    #[track_caller]
    pub fn put_part(&self, (path, upload): (&str, &str), number: usize, body: impl Into<Body>) -> String {
        self.put(&format!("{path}?partNumber={number}&uploadId={upload}"), body).header("etag").into()
    }

    /// The parts are those from 1 on.
    pub fn complete(&self, (path, upload): (&str, &str), tags: &[String]) -> Answer {
        let part =
            |(number, tag)| format!("<Part><PartNumber>{number}</PartNumber><ETag>{tag}</ETag></Part>");
        let parts: String = (1..).zip(tags).map(part).collect();
        let document = format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>");
        self.send(&format!("POST {path}?uploadId={upload}"), &[], document)
    }
}

impl Answer {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes).into()
    }

    /// What stands in each XML element of this name.
    pub fn elements(&self, name: &str) -> Vec<String> {
        let (text, end) = (self.text(), format!("</{name}>"));
        text.split(&format!("<{name}>")).skip(1).map(|rest| rest.split(&end).next().unwrap().into()).collect()
    }
}

//! The examples in Amazon's documentation, and that each stops holding when anything signed changes.

use axum::http::Request;

use super::*;

const V4_TIME: &str = "20130524T000000Z";
const V2_TIME: &str = "Tue, 27 Mar 2007 19:36:42 +0000";

#[derive(Clone)]
struct Example {
    method: &'static str,
    uri: String,
    headers: Vec<(&'static str, &'static str)>,
    bucket: &'static str,
    now: SystemTime,
}

impl Example {
    fn v4_header() -> Self {
        let authorization = "AWS4-HMAC-SHA256 Credential=AKIAIOSFODNN7EXAMPLE/20130524/us-east-1/s3/aws4_request,\
            SignedHeaders=host;range;x-amz-content-sha256;x-amz-date,\
            Signature=f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41";
        let headers = vec![
            ("host", "examplebucket.s3.amazonaws.com"),
            ("range", "bytes=0-9"),
            ("x-amz-content-sha256", "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"),
            ("x-amz-date", V4_TIME),
            ("authorization", authorization),
        ];
        Self { uri: "/test.txt?".into(), headers, ..Self::v4_query() }
    }

    fn v4_query() -> Self {
        let uri = "/test.txt?X-Amz-Algorithm=AWS4-HMAC-SHA256\
            &X-Amz-Credential=AKIAIOSFODNN7EXAMPLE%2F20130524%2Fus-east-1%2Fs3%2Faws4_request\
            &X-Amz-Date=20130524T000000Z&X-Amz-Expires=86400&X-Amz-SignedHeaders=host\
            &X-Amz-Signature=aeeed9bbccd4d02ee5c0109b86d86835f995330da4c265957d157751f604d404";
        Self {
            method: "GET",
            uri: uri.into(),
            headers: vec![("host", "examplebucket.s3.amazonaws.com")],
            bucket: "examplebucket",
            now: parse_time(V4_TIME).unwrap(),
        }
    }

    fn v2_header() -> Self {
        let authorization = "AWS AKIAIOSFODNN7EXAMPLE:qgk2+6Sv9/oM7G3qLEjTH1a1l1g=";
        Self {
            method: "GET",
            uri: "/photos/puppy.jpg?".into(),
            headers: vec![("date", V2_TIME), ("authorization", authorization)],
            bucket: "awsexamplebucket1",
            now: parse_time(V2_TIME).unwrap(),
        }
    }

    fn v2_query() -> Self {
        let uri = "/photos/puppy.jpg?AWSAccessKeyId=AKIAIOSFODNN7EXAMPLE\
            &Signature=NpgCjnDzrM%2BWFzoENXmpNDUsSn8%3D&Expires=1175139620";
        Self { uri: uri.into(), headers: Vec::new(), bucket: "johnsmith", ..Self::v2_header() }
    }

    fn all() -> [Self; 4] {
        [Self::v4_header(), Self::v4_query(), Self::v2_header(), Self::v2_query()]
    }

    /// The code of its error.
    fn refusal(&self) -> Option<String> {
        let request = Request::builder().method(self.method).uri(&self.uri);
        let request =
            self.headers.iter().fold(request, |request, &(name, value)| request.header(name, value));
        let (head, ()) = request.body(()).unwrap().into_parts();
        verify(&head, self.bucket, self.now).err().map(|error| error.code().as_str().into())
    }
}

/// Says whether it is signed.
fn verify(head: &Parts, bucket: &str, now: SystemTime) -> S3Result<bool> {
    let query = Query::parse(&head.uri)?;
    let (headers, asked) =
        (query.merged_into(&head.headers)?, ["X-Amz-Signature", "Signature"].map(|name| query.get(name)));
    let keys = &Keyring(&|access_key| match access_key {
        "AKIAIOSFODNN7EXAMPLE" => Ok("wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY".into()),
        _ => Err(s3_error!(InvalidAccessKeyId)),
    });
    Unverified {
        head,
        query: &query,
        headers: &headers,
        hosted_bucket: Some(bucket),
        keys,
        now,
        service: "s3",
    }
    .verify()?;
    Ok(asked != [None, None] || head.headers.contains_key(AUTHORIZATION))
}

#[test]
fn fuzz_no_other_request_passes_for_a_signed_one() {
    let written = Example::all().map(|example| {
        let lines: String = example.headers.iter().map(|(name, value)| format!("\n{name}:{value}")).collect();
        format!("{} {}{lines}", example.method, example.uri)
    });
    let parse = |input: &[u8]| {
        let mut lines = input.split(|&byte| byte == b'\n');
        let (method, uri) = str::from_utf8(lines.next()?).ok()?.split_once(' ')?;
        let mut request = Request::builder().method(method).uri(uri);
        // The server takes no more.
        for line in lines.take(100) {
            let colon = line.iter().position(|&byte| byte == b':')?;
            request = request.header(&line[..colon], &line[colon + 1..]);
        }
        Some(request.body(()).ok()?.into_parts().0)
    };
    let words = [
        "acl&",
        "versionId=1&",
        "x-amz-copy-source=a&",
        "x-amz-copy-source:a\n",
        "x-amz-date:99991231T235960Z\n",
        "Expires=1&",
        "host;",
    ];
    crate::fuzz::run("signatures", &written.each_ref().map(|text| text.as_bytes()), &words, |input, _| {
        let Some(head) = parse(input) else { return false };
        let signed = Example::all()
            .into_iter()
            .find(|example| verify(&head, example.bucket, example.now).unwrap_or(false));
        let Some(example) = signed else { return false };
        let (query, path) =
            (Query::parse(&head.uri).unwrap(), percent_encoding::percent_decode_str(head.uri.path()));
        assert_eq!(
            (head.method.as_str(), Some(&*path.decode_utf8_lossy())),
            (example.method, example.uri.split('?').next())
        );
        assert!(query.get("acl").or(query.get("versionId")).is_none());
        assert!(!query.merged_into(&head.headers).unwrap().contains_key("x-amz-copy-source"));
        true
    });
}

#[test]
fn amazons_examples_hold() {
    assert_eq!(Example::all().map(|example| example.refusal()), [None, None, None, None]);
}

#[test]
fn a_signature_is_good_for_no_other_request() {
    let changes: [fn(&mut Example); 8] = [
        |example| example.method = "DELETE",
        |example| example.uri = example.uri.replacen('?', "/?", 1),
        |example| example.uri += "&acl",
        |example| example.uri += "&legal-hold",
        |example| example.uri += "&response-content-type=text%2Fhtml",
        |example| example.uri += "&X-Amz-Copy-Source=other%2Fkey",
        |example| example.headers.push(("x-amz-copy-source", "other/key")),
        |example| {
            example.bucket = "other";
            example.headers.retain(|(name, _)| *name != "host");
            example.headers.push(("host", "other.s3.amazonaws.com"));
        },
    ];
    for (number, change) in changes.into_iter().enumerate() {
        for mut example in Example::all() {
            change(&mut example);
            let refusal = example.refusal();
            let is_refused = matches!(refusal.as_deref(), Some("SignatureDoesNotMatch" | "AccessDenied"));
            assert!(is_refused, "change {number} of {}: {refusal:?}", example.uri);
        }
    }
}

#[test]
fn a_signature_is_good_for_a_time() {
    let later = |example: Example, minutes: u64| {
        Example { now: example.now + Duration::from_secs(minutes * 60), ..example }.refusal()
    };
    for example in [Example::v4_header(), Example::v2_header()] {
        assert_eq!(later(example.clone(), 15), None);
        assert_eq!(later(example, 16).unwrap(), "RequestTimeTooSkewed");
    }
    assert_eq!(later(Example::v4_query(), 24 * 60), None);
    assert_eq!(later(Example::v4_query(), 24 * 60 + 1).unwrap(), "AccessDenied");
    assert_eq!(later(Example::v2_query(), 48 * 60).unwrap(), "AccessDenied");
    for example in [Example::v4_header(), Example::v4_query()] {
        let early = Example { now: example.now - Duration::from_secs(16 * 60), ..example };
        assert_eq!(early.refusal().unwrap(), "RequestTimeTooSkewed");
    }
}

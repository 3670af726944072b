use axum::http::Request;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use futures_util::TryStreamExt;
use rand::RngExt;

use super::*;

const FORM: &str = "--x\r\nContent-Disposition: form-data; name=\"key\"\r\n\r\nin/${filename}\r\n\
    --x\r\nContent-Disposition: form-data; name=\"x-amz-meta-a\"\r\n\r\n1\r\n\
    --x\r\nContent-Disposition: form-data; name=\"tagging\"\r\n\r\n<Tagging><TagSet><Tag><Key>a</Key></Tag></TagSet></Tagging>\r\n\
    --x\r\nContent-Disposition: form-data; name=\"file\"; filename=\"C:\\\\a\\\\b.txt\"\r\nContent-Type: text/plain\r\n\r\n\
    some 10 bytes\r\n--x--\r\n";

const POLICY: &str = r#"{"expiration":"2030-01-01T00:00:00.000Z","conditions":[{"bucket":"box"},["starts-with","$key","in/"],["eq","$acl","private"],["content-length-range",1,"1000"]]}"#;

/// The key, the headers and the file of a form that comes in frames of this size.
async fn read(form: &[u8], frame_bytes: usize) -> Option<(String, HeaderMap, Vec<u8>)> {
    let head = Request::post("/box").header(CONTENT_TYPE, "multipart/form-data; boundary=x");
    let frames =
        Vec::from_iter(form.chunks(frame_bytes).map(|frame| io::Result::Ok(Bytes::copy_from_slice(frame))));
    let (head, body) = head.body(Body::from_stream(stream::iter(frames))).unwrap().into_parts();
    let (mut fields, file) = read_fields(&head, body, Duration::from_secs(600)).await.ok()?;
    assert!(fields.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>() <= MAX_FIELD_BYTES);
    let key = name_file(&mut fields, file.file_name().unwrap_or_default()).ok()?;
    let pieces: Vec<Bytes> = within(file, 1..=1000, Refusal::default()).try_collect().await.ok()?;
    Some((key, headers_of(&fields).ok()?, pieces.concat()))
}

#[test]
fn fuzz_a_form_is_bounded_and_reads_the_same_in_any_frames() {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let field = "--x\r\nContent-Disposition: form-data; name=\"x-amz-copy-source\"\r\n\r\nbox/k\r\n";
    let words = ["${filename}", "\r\n--x", "\r\n--x--", "name=file;", "filename*=UTF-8''%41;", field];
    crate::fuzz::run("forms", &[FORM.as_bytes()], &words, |input, random| {
        let whole = runtime.block_on(read(input, usize::MAX));
        let in_frames = runtime.block_on(read(input, random.random_range(1..100) + input.len() / 100));
        assert!(
            whole.is_none() || in_frames.is_none() || whole == in_frames,
            "{whole:?} is not {in_frames:?}"
        );
        assert!(input != FORM.as_bytes() || in_frames.is_some());
        let Some((key, headers, file)) = whole.or(in_frames) else { return false };
        assert!(
            key.len() <= 1024
                && (1..=1000).contains(&file.len())
                && !headers.contains_key("x-amz-copy-source")
        );
        true
    });
}

#[test]
fn fuzz_a_policy_allows_no_field_that_it_does_not_name() {
    let words = [
        r#"["eq","$key","x"],"#,
        r#"{"acl":1},"#,
        r#"["content-length-range",9,1],"#,
        "[],",
        "{},",
        "[",
        "\\u0000",
    ];
    crate::fuzz::run("policies", &[POLICY.as_bytes()], &words, |input, _| {
        let given = [
            ("bucket", "box"),
            ("key", "in/a"),
            ("acl", "private"),
            ("policy", &BASE64_STANDARD.encode(input)),
        ];
        let mut fields: Fields = given.into_iter().map(|(name, value)| (name.into(), value.into())).collect();
        let is_allowed = policy::check(&fields, SystemTime::UNIX_EPOCH).is_ok();
        assert!(policy::check(&fields, SystemTime::UNIX_EPOCH + Duration::from_secs(1 << 40)).is_err());
        fields.insert("x-amz-storage-class".into(), "a".into());
        assert!(policy::check(&fields, SystemTime::UNIX_EPOCH).is_err());
        is_allowed
    });
}

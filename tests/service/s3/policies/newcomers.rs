//! What applications send when they come from MinIO or Amazon.

use super::*;

#[test]
fn a_storage_class_is_given_back() {
    let (_server, s3) = start(&SMALL);
    let copies = [
        "PUT /box/b x-amz-copy-source:box/a",
        "PUT /box/c x-amz-copy-source:box/a x-amz-storage-class:GLACIER",
    ];
    s3.assert_rights(&["PUT /box/a x-amz-storage-class:REDUCED_REDUNDANCY", copies[0], copies[1]], &[]);
    let upload = s3.begin_upload("/box/d", &[("x-amz-storage-class", "STANDARD_IA")]);
    assert_eq!(s3.call("GET /box?uploads").elements("StorageClass"), ["STANDARD_IA"]);
    s3.complete(("/box/d", &upload), &[s3.put_part(("/box/d", &upload), 1, "x")]);
    assert_eq!(
        s3.call("GET /box").elements("StorageClass"),
        ["REDUCED_REDUNDANCY", "STANDARD", "GLACIER", "STANDARD_IA"]
    );
    assert_eq!(s3.call("GET /box/c").header("x-amz-storage-class"), "GLACIER");
    s3.ask("PUT /box/a x-amz-storage-class:COLD").assert_s3_error(400, "InvalidStorageClass");
}

#[test]
fn the_spellings_of_real_clients_are_understood() {
    let (_server, s3) = start(&SMALL);
    s3.assert_rights(
        &[
            "PUT /locked x-amz-bucket-object-lock-enabled:true",
            "PUT /locked/k",
            "PUT /locked/k?legal-hold <ObjectLockLegalHold><Status>ON</Status></ObjectLockLegalHold>",
            "PUT /locked/k?retention <Retention><Mode>GOVERNANCE</Mode><RetainUntilDate>2099-01-02T03:04:05</RetainUntilDate></Retention>",
        ],
        &[],
    );
    let head = s3.call("HEAD /locked/k");
    let locks =
        ["legal-hold", "retain-until-date"].map(|name| head.header(&format!("x-amz-object-lock-{name}")));
    assert_eq!(locks, ["ON", "2099-01-02T03:04:05.000Z"]);

    let posted = s3.post_form(&[("key", "in/${filename}"), ("x-amz-meta-name", "was ${filename}")]);
    assert_eq!(posted.header("location"), format!("http://{}/box/in/a.txt", s3.host));
    assert_eq!(s3.call("HEAD /box/in/a.txt").header("x-amz-meta-name"), "was a.txt");
    let upload = s3.begin_upload("/box/k", &[]);
    let completed = s3.complete(("/box/k", &upload), &[s3.put_part(("/box/k", &upload), 1, "x")]);
    assert_eq!(completed.elements("Location"), [format!("http://{}/box/k", s3.host)]);

    const MINIMUM: &str = "x-amz-transition-default-minimum-object-size";
    let rules = "<LifecycleConfiguration><Rule><Status>Enabled</Status><Expiration><Date>2099-01-01T00:00:00</Date></Expiration></Rule></LifecycleConfiguration>";
    for (sent, expected) in
        [("", "all_storage_classes_128K"), ("varies_by_storage_class", "varies_by_storage_class")]
    {
        assert_eq!(s3.send("PUT /box?lifecycle", &[(MINIMUM, sent)], rules).header(MINIMUM), expected);
        assert_eq!(s3.call("GET /box?lifecycle").header(MINIMUM), expected);
    }
    // The test client signs a repeated parameter in the order given, as those in Go do.
    for values in ["events=b&events=a", "events=a&events=b"] {
        s3.call(&format!("GET /box?{values}")).assert_s3_error(501, "NotImplemented");
    }
}

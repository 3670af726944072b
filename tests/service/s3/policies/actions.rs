//! Every operation against every action.

use std::collections::BTreeSet;

use super::*;

/// Each operation, a request for it, and the actions that it needs. One with `!` must only not be denied. A request
/// that is allowed may still fail, and changes nothing that a later one depends on.
#[rustfmt::skip]
const OPERATIONS: &[(&str, &str, &str)] = &[
    ("ListBuckets", "GET /", "!ListAllMyBuckets"),
    ("CreateBucket", "PUT /new <CreateBucketConfiguration><LocationConstraint>no region</LocationConstraint></CreateBucketConfiguration>", "CreateBucket"),
    ("CreateBucket", "PUT /new x-amz-acl:public-read x-amz-object-ownership:none x-amz-bucket-object-lock-enabled:true", "CreateBucket PutBucketAcl !PutBucketOwnershipControls !PutBucketVersioning !PutBucketObjectLockConfiguration"),
    ("DeleteBucket", "DELETE /box", "DeleteBucket"),
    ("HeadBucket", "HEAD /box", "HeadBucket"),
    ("GetBucketLocation", "GET /box?location", "GetBucketLocation"),
    ("ListObjects", "GET /box", "ListBucket"),
    ("ListObjectsV2", "GET /box?list-type=2", "ListBucket"),
    ("ListObjectVersions", "GET /box?versions", "ListBucketVersions"),
    ("ListMultipartUploads", "GET /box?uploads", "ListBucketMultipartUploads"),
    ("GetObject", "GET /box/k", "GetObject"),
    ("GetObject", "GET /box/k?versionId=null", "GetObjectVersion"),
    ("HeadObject", "HEAD /box/k", "GetObject"),
    ("HeadObject", "HEAD /box/k?versionId=null", "GetObjectVersion"),
    ("GetObjectAttributes", "GET /box/k?attributes x-amz-object-attributes:ETag", "GetObject GetObjectAttributes"),
    ("GetObjectAttributes", "GET /box/k?attributes&versionId=null x-amz-object-attributes:ETag", "GetObjectVersion GetObjectVersionAttributes"),
    ("GetObjectTagging", "GET /box/k?tagging", "GetObjectTagging"),
    ("GetObjectTagging", "GET /box/k?tagging&versionId=null", "GetObjectVersionTagging"),
    ("GetObjectAcl", "GET /box/k?acl", "GetObjectAcl"),
    ("GetObjectAcl", "GET /box/k?acl&versionId=null", "GetObjectVersionAcl"),
    ("GetObjectRetention", "GET /box/k?retention", "GetObjectRetention"),
    ("GetObjectLegalHold", "GET /box/k?legal-hold", "GetObjectLegalHold"),
    ("PutObject", "PUT /box/k if-none-match:*", "PutObject"),
    ("PutObject", "PUT /box/k if-match:guess", "PutObject GetObject"),
    ("PutObject", "PUT /box/k if-none-match:* x-amz-tagging:a=b x-amz-acl:public-read", "PutObject !PutObjectTagging PutObjectAcl"),
    ("PutObject", "PUT /box/k x-amz-object-lock-legal-hold:ON x-amz-object-lock-mode:COMPLIANCE", "PutObject PutObjectLegalHold PutObjectRetention"),
    ("CopyObject", "PUT /box/k x-amz-copy-source:box/k", "PutObject GetObject"),
    ("CopyObject", "PUT /box/k x-amz-copy-source:box/absent?versionId=null", "PutObject GetObjectVersion"),
    ("CreateMultipartUpload", "POST /box/k?uploads x-amz-checksum-type:none", "PutObject"),
    ("UploadPart", "PUT /box/k?partNumber=1&uploadId=none", "PutObject"),
    ("UploadPartCopy", "PUT /box/k?partNumber=1&uploadId=none x-amz-copy-source:box/k", "PutObject GetObject"),
    ("CompleteMultipartUpload", "POST /box/k?uploadId=none <CompleteMultipartUpload/>", "PutObject"),
    ("CompleteMultipartUpload", "POST /box/k?uploadId=none if-match:guess <CompleteMultipartUpload/>", "PutObject GetObject"),
    ("ListParts", "GET /box/k?uploadId=none", "ListMultipartUploadParts"),
    ("AbortMultipartUpload", "DELETE /box/k?uploadId=none", "AbortMultipartUpload"),
    ("PutObjectTagging", "PUT /box/absent?tagging <Tagging><TagSet/></Tagging>", "PutObjectTagging"),
    ("PutObjectTagging", "PUT /box/absent?tagging&versionId=null <Tagging><TagSet/></Tagging>", "PutObjectVersionTagging"),
    ("DeleteObjectTagging", "DELETE /box/absent?tagging", "DeleteObjectTagging"),
    ("DeleteObjectTagging", "DELETE /box/absent?tagging&versionId=null", "DeleteObjectVersionTagging"),
    ("PutObjectAcl", "PUT /box/absent?acl x-amz-acl:private", "PutObjectAcl"),
    ("PutObjectAcl", "PUT /box/absent?acl&versionId=null x-amz-acl:private", "PutObjectVersionAcl"),
    ("PutObjectRetention", "PUT /box/k?retention <Retention/>", "PutObjectRetention"),
    ("PutObjectLegalHold", "PUT /box/k?legal-hold <LegalHold><Status>OFF</Status></LegalHold>", "PutObjectLegalHold"),
    ("DeleteObject", "DELETE /box/absent", "DeleteObject"),
    ("DeleteObject", "DELETE /box/k if-match:guess", "DeleteObject GetObject"),
    ("DeleteObject", "DELETE /box/absent?versionId=null", "DeleteObjectVersion"),
    ("DeleteObjects", "POST /box?delete <Delete><Object><Key>absent</Key></Object></Delete>", "DeleteObject"),
    ("DeleteObjects", "POST /box?delete <Delete><Object><Key>k</Key><ETag>guess</ETag></Object></Delete>", "DeleteObject GetObject"),
    ("DeleteObjects", "POST /box?delete <Delete><Object><Key>absent</Key><VersionId>null</VersionId></Object></Delete>", "DeleteObjectVersion"),
    ("GetBucketVersioning", "GET /box?versioning", "GetBucketVersioning"),
    ("PutBucketVersioning", "PUT /box?versioning <VersioningConfiguration/>", "PutBucketVersioning"),
    ("GetObjectLockConfiguration", "GET /box?object-lock", "GetBucketObjectLockConfiguration"),
    ("PutObjectLockConfiguration", "PUT /box?object-lock <ObjectLockConfiguration/>", "PutBucketObjectLockConfiguration"),
    ("GetBucketLifecycleConfiguration", "GET /box?lifecycle", "GetLifecycleConfiguration"),
    ("PutBucketLifecycleConfiguration", "PUT /absent?lifecycle <LifecycleConfiguration><Rule><Status>Enabled</Status><Expiration><Days>1</Days></Expiration></Rule></LifecycleConfiguration>", "PutLifecycleConfiguration !DeleteObject"),
    ("PutBucketLifecycleConfiguration", "PUT /absent?lifecycle <LifecycleConfiguration><Rule><Status>Enabled</Status><NoncurrentVersionExpiration><NoncurrentDays>1</NoncurrentDays></NoncurrentVersionExpiration></Rule></LifecycleConfiguration>", "PutLifecycleConfiguration !DeleteObjectVersion"),
    ("DeleteBucketLifecycle", "DELETE /absent?lifecycle", "PutLifecycleConfiguration"),
    ("GetBucketCors", "GET /box?cors", "GetBucketCors"),
    ("PutBucketCors", "PUT /box?cors <CORSConfiguration/>", "PutBucketCors"),
    ("DeleteBucketCors", "DELETE /absent?cors", "PutBucketCors"),
    ("GetBucketTagging", "GET /box?tagging", "GetBucketTagging"),
    ("PutBucketTagging", "PUT /absent?tagging <Tagging><TagSet/></Tagging>", "PutBucketTagging"),
    ("DeleteBucketTagging", "DELETE /absent?tagging", "PutBucketTagging"),
    ("GetBucketEncryption", "GET /box?encryption", "GetEncryptionConfiguration"),
    ("PutBucketEncryption", "PUT /box?encryption <ServerSideEncryptionConfiguration><Rule/></ServerSideEncryptionConfiguration>", "PutEncryptionConfiguration"),
    ("DeleteBucketEncryption", "DELETE /absent?encryption", "PutEncryptionConfiguration"),
    ("GetBucketPolicy", "GET /box?policy", "GetBucketPolicy"),
    ("PutBucketPolicy", "PUT /box?policy <no-policy>", "PutBucketPolicy"),
    ("DeleteBucketPolicy", "DELETE /absent?policy", "DeleteBucketPolicy"),
    ("GetBucketPolicyStatus", "GET /box?policyStatus", "GetBucketPolicyStatus"),
    ("GetBucketAcl", "GET /box?acl", "GetBucketAcl"),
    ("PutBucketAcl", "PUT /absent?acl x-amz-acl:private", "PutBucketAcl"),
    ("GetPublicAccessBlock", "GET /box?publicAccessBlock", "GetBucketPublicAccessBlock"),
    ("PutPublicAccessBlock", "PUT /absent?publicAccessBlock <PublicAccessBlockConfiguration/>", "PutBucketPublicAccessBlock"),
    ("DeletePublicAccessBlock", "DELETE /absent?publicAccessBlock", "PutBucketPublicAccessBlock"),
    ("GetBucketOwnershipControls", "GET /box?ownershipControls", "GetBucketOwnershipControls"),
    ("PutBucketOwnershipControls", "PUT /box?ownershipControls <OwnershipControls/>", "PutBucketOwnershipControls"),
    ("DeleteBucketOwnershipControls", "DELETE /absent?ownershipControls", "PutBucketOwnershipControls"),
    ("GetBucketWebsite", "GET /box?website", "GetBucketWebsite"),
    ("DeleteBucketWebsite", "DELETE /box?website", "DeleteBucketWebsite"),
    ("GetBucketReplication", "GET /box?replication", "GetReplicationConfiguration"),
    ("DeleteBucketReplication", "DELETE /box?replication", "PutReplicationConfiguration"),
    ("GetBucketNotificationConfiguration", "GET /box?notification", "GetBucketNotification"),
    ("GetBucketLogging", "GET /box?logging", "GetBucketLogging"),
    ("GetBucketAccelerateConfiguration", "GET /box?accelerate", "GetAccelerateConfiguration"),
    ("GetBucketRequestPayment", "GET /box?requestPayment", "GetBucketRequestPayment"),
];

/// Whether naming the first action names the second. A denial reaches versions too.
fn names(named: &str, needed: &str, denies: bool) -> bool {
    let current = needed.replace("ObjectVersion", "Object").replace("BucketVersions", "Bucket");
    named == needed || (named, needed) == ("ListBucket", "HeadBucket") || denies && named == current
}

fn all_actions() -> BTreeSet<&'static str> {
    let needed =
        OPERATIONS.iter().flat_map(|(.., needs)| needs.split(' ')).map(|name| name.trim_start_matches('!'));
    needed.chain(["BypassGovernanceRetention", "admin:*"]).collect()
}

fn start_with_user() -> (Server, S3) {
    let (server, owner) = start(&SMALL);
    owner.put("/box/k", "x");
    let user = user_with(&server, "user", &[statement("Allow", "*", "none")]);
    (server, user)
}

#[test]
fn the_table_has_every_operation() {
    let (_, served) =
        include_str!("../../../../src/s3/operations/mod.rs").split_once("\noperations! {").unwrap();
    let lines = served.lines().take_while(|line| *line != "}");
    let served =
        BTreeSet::from_iter(lines.filter_map(|line| Some(line.split_once('(')?.1.split_once("Input)")?.0)));
    assert_eq!(served, OPERATIONS.iter().map(|(operation, ..)| *operation).collect());
}

#[test]
fn allowing_actions_allows_exactly_the_operations_that_need_no_others() {
    let (server, user) = start_with_user();
    let required =
        |needs: &'static str| Vec::from_iter(needs.split(' ').filter(|name| !name.starts_with('!')));
    let mut sets = BTreeSet::from_iter(all_actions().into_iter().map(|action| vec![action]));
    sets.extend(OPERATIONS.iter().map(|(.., needs)| required(needs)).filter(|set| !set.is_empty()));
    for set in sets {
        set_policy(&server, "user", &[statement("Allow", &set.join(" "), "*")]);
        for (_, request, needs) in OPERATIONS {
            let is_allowed =
                required(needs).iter().all(|needed| set.iter().any(|named| names(named, needed, false)));
            assert_eq!(is_denied(&user.ask(request)), !is_allowed, "{request} with {set:?}");
        }
    }
}

#[test]
fn denying_an_action_denies_exactly_the_operations_that_need_it() {
    let (server, user) = start_with_user();
    for action in all_actions() {
        set_policy(&server, "user", &[statement("Allow", "*", "*"), statement("Deny", action, "*")]);
        for (_, request, needs) in OPERATIONS {
            let is_needed =
                needs.split(' ').any(|needed| names(action, needed.trim_start_matches('!'), true));
            assert_eq!(is_denied(&user.ask(request)), is_needed, "{request} without {action}");
        }
    }
}

#[test]
fn a_stranger_can_call_no_operation() {
    let (_server, user) = start_with_user();
    for (_, request, _) in OPERATIONS {
        let words = Vec::from_iter(request.split(" <").next().unwrap().split(' '));
        let headers = words[2..].iter().map(|header| header.split_once(':').unwrap());
        let unsigned = headers
            .fold(user.unsigned(&words[..2].join(" ")), |request, (name, value)| request.header(name, value));
        assert_eq!(send(unsigned).status, 403, "{request}");
    }
}

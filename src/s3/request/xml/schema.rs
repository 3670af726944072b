//! What each document may hold, and where.

/// What may stand between an element's tags.
#[derive(Debug, Clone, Copy)]
pub enum Content {
    /// The operation judges it.
    Text,
    Number,
    Boolean,
    /// A time, which is in UTC unless it names a zone.
    Time,
    /// A boolean that asks for this missing feature if it is true.
    Off(&'static str),
    /// An element that asks for this missing feature.
    Lacking(&'static str),
    /// These elements, and no text. A name that ends in `*` may come more than once.
    Elements(&'static [(&'static str, Content)]),
    /// Within the document of an operation that is refused anyway.
    Anything,
}

use Content::*;

const TAG: Content = Elements(&[("Key", Text), ("Value", Text)]);
const TAGS: Content = Elements(&[("Tag*", TAG)]);

const LIFECYCLE_RULE: Content = Elements(&[
    ("ID", Text),
    ("Status", Text),
    ("Prefix", Text),
    ("Filter", FILTER),
    ("Expiration", Elements(&[("Date", Time), ("Days", Number), ("ExpiredObjectDeleteMarker", Boolean)])),
    (
        "NoncurrentVersionExpiration",
        Elements(&[("NoncurrentDays", Number), ("NewerNoncurrentVersions", Number)]),
    ),
    ("AbortIncompleteMultipartUpload", Elements(&[("DaysAfterInitiation", Number)])),
    ("Transition", Lacking("storage classes")),
    ("NoncurrentVersionTransition", Lacking("storage classes")),
]);

const FILTER: Content = Elements(&[
    ("Prefix", Text),
    ("Tag", TAG),
    ("ObjectSizeGreaterThan", Number),
    ("ObjectSizeLessThan", Number),
    (
        "And",
        Elements(&[
            ("Prefix", Text),
            ("Tag*", TAG),
            ("ObjectSizeGreaterThan", Number),
            ("ObjectSizeLessThan", Number),
        ]),
    ),
]);

const CORS_RULE: Content = Elements(&[
    ("ID", Text),
    ("AllowedOrigin*", Text),
    ("AllowedMethod*", Text),
    ("AllowedHeader*", Text),
    ("ExposeHeader*", Text),
    ("MaxAgeSeconds", Number),
]);

const ENCRYPTION_RULE: Content = Elements(&[
    ("ApplyServerSideEncryptionByDefault", Elements(&[("SSEAlgorithm", Text), ("KMSMasterKeyID", Text)])),
    ("BucketKeyEnabled", Boolean),
]);

const DEFAULT_RETENTION: Content = Elements(&[("Mode", Text), ("Days", Number), ("Years", Number)]);

const OBJECT: Content = Elements(&[
    ("Key", Text),
    ("VersionId", Text),
    ("ETag", Text),
    ("LastModifiedTime", Text),
    ("Size", Number),
]);

const PART: Content = Elements(&[
    ("PartNumber", Number),
    ("ETag", Text),
    ("ChecksumCRC32", Text),
    ("ChecksumCRC32C", Text),
    ("ChecksumCRC64NVME", Text),
    ("ChecksumSHA1", Text),
    ("ChecksumSHA256", Text),
]);

const GRANT: Content = Elements(&[
    ("Grantee", Elements(&[("ID", Text), ("DisplayName", Text), ("EmailAddress", Text), ("URI", Text)])),
    ("Permission", Text),
]);

/// Some SDKs name the outermost element after its type.
pub fn usual_root(name: &str) -> &str {
    match name {
        "ObjectLockLegalHold" => "LegalHold",
        "ObjectLockRetention" => "Retention",
        "BucketLifecycleConfiguration" => "LifecycleConfiguration",
        _ => name,
    }
}

/// The content of a document's outermost element. `s3s` checks that it is the operation's.
pub fn of_root(name: &str) -> Content {
    match name {
        "AccessControlPolicy" => Elements(&[
            ("Owner", Elements(&[("ID", Text), ("DisplayName", Text)])),
            ("AccessControlList", Elements(&[("Grant*", GRANT)])),
        ]),
        "CompleteMultipartUpload" => Elements(&[("Part*", PART)]),
        "CORSConfiguration" => Elements(&[("CORSRule*", CORS_RULE)]),
        "CreateBucketConfiguration" => Elements(&[
            ("LocationConstraint", Text),
            ("Tags", TAGS),
            ("Bucket", Lacking("directory buckets")),
            ("Location", Lacking("directory buckets")),
        ]),
        "Delete" => Elements(&[("Object*", OBJECT), ("Quiet", Boolean)]),
        "LegalHold" => Elements(&[("Status", Text)]),
        "LifecycleConfiguration" => Elements(&[("Rule*", LIFECYCLE_RULE)]),
        "ObjectLockConfiguration" => Elements(&[
            ("ObjectLockEnabled", Text),
            ("Rule", Elements(&[("DefaultRetention", DEFAULT_RETENTION)])),
        ]),
        "OwnershipControls" => Elements(&[("Rule", Elements(&[("ObjectOwnership", Text)]))]),
        "PublicAccessBlockConfiguration" => Elements(&[
            ("BlockPublicAcls", Boolean),
            ("IgnorePublicAcls", Boolean),
            ("BlockPublicPolicy", Boolean),
            ("RestrictPublicBuckets", Boolean),
        ]),
        "Retention" => Elements(&[("Mode", Text), ("RetainUntilDate", Time)]),
        "ServerSideEncryptionConfiguration" => Elements(&[("Rule*", ENCRYPTION_RULE)]),
        "Tagging" => Elements(&[("TagSet", TAGS)]),
        "VersioningConfiguration" => Elements(&[
            ("Status", Text),
            ("MfaDelete", Text),
            ("ExcludedPrefixes", Lacking("exceptions to versioning")),
            ("ExcludeFolders", Off("exceptions to versioning")),
        ]),
        _ => Anything,
    }
}

//! The actions that each operation needs, with the values that conditions can ask about.

use std::time::SystemTime;

use s3s::dto::{CopySource, LifecycleRule, ObjectIdentifier};
use s3s::{S3Result, s3_error};

use super::{Exchange, acl, xml};
use crate::attributes::{Acl, DAY_SECONDS, Tags};
use crate::catalog::{Condition, Which};
use crate::policy::Action::{self, *};
use crate::policy::{Context, Deferred, Name, Value, parse_time};
use crate::s3::names::{object_id, which};
use crate::service::{Need, Service, ServiceError};

/// One more than an object may have, so that the operation refuses the rest.
const MAX_TAGS: usize = 11;

/// The headers of a write that conditions see as they are.
const DESCRIBING: [(Name, &str); 8] = [
    (Name::Acl, "x-amz-acl"),
    (Name::StorageClass, "x-amz-storage-class"),
    (Name::Encryption, "x-amz-server-side-encryption"),
    (Name::ManagedKey, "x-amz-server-side-encryption-aws-kms-key-id"),
    (Name::CustomerAlgorithm, "x-amz-server-side-encryption-customer-algorithm"),
    (Name::MetadataDirective, "x-amz-metadata-directive"),
    (Name::LockMode, "x-amz-object-lock-mode"),
    (Name::LegalHold, "x-amz-object-lock-legal-hold"),
];

/// A request, and what it is about.
struct Asked<'a> {
    exchange: &'a Exchange,
    operation: &'a str,
    bucket: &'a str,
    key: &'a str,
}

/// Every request passes this before its operation runs.
pub async fn demand(
    service: &Service,
    exchange: &Exchange,
    operation: &str,
    bucket: &str,
    key: &str,
) -> S3Result<()> {
    let (permit, asked) = (&exchange.permit, Asked { exchange, operation, bucket, key });
    if permit.caller().is_stranger() {
        if exchange.query.iter().any(|(name, _)| name.starts_with("response-")) {
            return Err(s3_error!(InvalidRequest, "only a signed request may choose the answer's headers"));
        }
        if bucket.is_empty() {
            return Err(s3_error!(AccessDenied, "only a signed request may list the buckets"));
        }
    }
    let needs = asked.needs()?;
    // Many tools make their bucket before each use. The operation then only looks whether it is there.
    if operation == "CreateBucket" && !permit.may(&needs[0]).await? && permit.has_found(bucket) {
        let need = Need::on_bucket(HeadBucket, bucket);
        if permit.may(&need).await? {
            return Ok(permit.demand(need).await?);
        }
    }
    for need in needs {
        let is_plain_read = need.action() == GetObject && exchange.method.is_safe();
        match permit.demand(need).await {
            // Whoever may list a key may know that it is missing.
            Err(ServiceError::Forbidden(_))
                if is_plain_read && asked.is_known_to_be_absent(service).await? =>
            {
                return Err(s3_error!(NoSuchKey, "there is no such key"));
            }
            outcome => outcome?,
        }
    }
    Ok(())
}

/// The action of an operation that needs nothing else, on its bucket.
fn on_bucket(operation: &str) -> Option<Action> {
    Some(match operation {
        "HeadBucket" => HeadBucket,
        "DeleteBucket" => DeleteBucket,
        "GetBucketLocation" => GetBucketLocation,
        "GetBucketVersioning" => GetBucketVersioning,
        "PutBucketVersioning" => PutBucketVersioning,
        "GetObjectLockConfiguration" => GetBucketObjectLockConfiguration,
        "PutObjectLockConfiguration" => PutBucketObjectLockConfiguration,
        "GetBucketLifecycleConfiguration" => GetLifecycleConfiguration,
        "PutBucketLifecycleConfiguration" | "DeleteBucketLifecycle" => PutLifecycleConfiguration,
        "GetBucketCors" => GetBucketCors,
        "PutBucketCors" | "DeleteBucketCors" => PutBucketCors,
        "GetBucketTagging" => GetBucketTagging,
        "PutBucketTagging" | "DeleteBucketTagging" => PutBucketTagging,
        "GetBucketEncryption" => GetEncryptionConfiguration,
        "PutBucketEncryption" | "DeleteBucketEncryption" => PutEncryptionConfiguration,
        "GetBucketPolicy" => GetBucketPolicy,
        "PutBucketPolicy" => PutBucketPolicy,
        "DeleteBucketPolicy" => DeleteBucketPolicy,
        "GetBucketPolicyStatus" => GetBucketPolicyStatus,
        "GetBucketAcl" => GetBucketAcl,
        "GetPublicAccessBlock" => GetBucketPublicAccessBlock,
        "PutPublicAccessBlock" | "DeletePublicAccessBlock" => PutBucketPublicAccessBlock,
        "GetBucketOwnershipControls" => GetBucketOwnershipControls,
        "PutBucketOwnershipControls" | "DeleteBucketOwnershipControls" => PutBucketOwnershipControls,
        "GetBucketWebsite" => GetBucketWebsite,
        "DeleteBucketWebsite" => DeleteBucketWebsite,
        "GetBucketReplication" => GetReplicationConfiguration,
        "DeleteBucketReplication" => PutReplicationConfiguration,
        "GetBucketNotificationConfiguration" => GetBucketNotification,
        "GetBucketLogging" => GetBucketLogging,
        "GetBucketAccelerateConfiguration" => GetAccelerateConfiguration,
        "GetBucketRequestPayment" => GetBucketRequestPayment,
        _ => return None,
    })
}

impl Asked<'_> {
    fn needs(&self) -> S3Result<Vec<Need>> {
        let Self { exchange, operation, bucket, key } = *self;
        let version = which(exchange.query.get("versionId"))?;
        let on_version = |action| Need::on_object(action, bucket, key, version);
        let in_document = |element| xml::text_of(exchange.document(), element);
        Ok(match operation {
            "GetObject" | "HeadObject" => vec![on_version(GetObject)],
            "GetObjectAttributes" => vec![on_version(GetObjectAttributes), on_version(GetObject)],
            "GetObjectTagging" => vec![on_version(GetObjectTagging)],
            "GetObjectAcl" => vec![on_version(GetObjectAcl)],
            "GetObjectRetention" => vec![on_version(GetObjectRetention)],
            "GetObjectLegalHold" => vec![on_version(GetObjectLegalHold)],
            "DeleteObjectTagging" => vec![on_version(DeleteObjectTagging)],
            "PutObjectTagging" => {
                let tags = xml::tags_in_plain(exchange.document())?.into_iter().take(MAX_TAGS);
                let tags = tags.map(|tag| (tag.key.unwrap_or_default(), tag.value.unwrap_or_default()));
                let mut details = Context::default();
                details.set_tags(&tags.collect::<Tags>());
                vec![on_version(PutObjectTagging).with_details(&details)]
            }
            "PutObjectAcl" => vec![on_version(PutObjectAcl).with(Name::Acl, &*acl::name_asked_by(exchange)?)],
            "PutObjectRetention" => {
                let mut details = Context::default();
                in_document("Mode").into_iter().for_each(|mode| details.set(Name::LockMode, mode));
                describe_retention(in_document("RetainUntilDate"), &mut details);
                vec![on_version(PutObjectRetention).with_details(&details)]
            }
            "PutObjectLegalHold" => {
                vec![
                    on_version(PutObjectLegalHold)
                        .with(Name::LegalHold, in_document("Status").unwrap_or_default()),
                ]
            }
            "DeleteObject" => {
                [on_version(DeleteObject)].into_iter().chain(self.to_compare(version)).collect()
            }
            "PutObject" | "CreateMultipartUpload" | "UploadPart" | "CompleteMultipartUpload" => {
                self.to_write(Some(&self.tags_in_header()))?
            }
            "CopyObject" | "UploadPartCopy" => {
                let ((bucket, key, version), directive) =
                    (self.source()?, self.header("x-amz-tagging-directive"));
                let tags =
                    directive.filter(|directive| directive == "REPLACE").map(|_| self.tags_in_header());
                [self.to_write(tags.as_ref())?, vec![Need::on_object(GetObject, &bucket, &key, version)]]
                    .concat()
            }
            "ListParts" => vec![self.on_current(ListMultipartUploadParts)],
            "AbortMultipartUpload" => vec![self.on_current(AbortMultipartUpload)],
            "ListObjects" | "ListObjectsV2" => vec![self.to_list(ListBucket)],
            "ListObjectVersions" => vec![self.to_list(ListBucketVersions)],
            "ListMultipartUploads" => vec![self.to_list(ListBucketMultipartUploads)],
            // It leaves out the buckets on which the caller has no right.
            "ListBuckets" => vec![Need::on_store(ListAllMyBuckets).unless_denied()],
            "CreateBucket" => self.to_create_bucket()?,
            "PutBucketAcl" => {
                vec![Need::on_bucket(PutBucketAcl, bucket).with(Name::Acl, &*acl::name_asked_by(exchange)?)]
            }
            // See `admit_deletions`.
            "DeleteObjects" => Vec::new(),
            _ => match on_bucket(operation) {
                Some(action) => vec![Need::on_bucket(action, bucket)],
                None if exchange.permit.caller().is_stranger() => return Err(s3_error!(AccessDenied)),
                None => return Err(s3_error!(NotImplemented, "{operation} is not supported")),
            },
        })
    }

    fn header(&self, name: &str) -> Option<String> {
        self.exchange.header(name).filter(|value| !value.is_empty())
    }

    fn on_current(&self, action: Action) -> Need {
        Need::on_object(action, self.bucket, self.key, Which::Current)
    }

    /// Without tags, those of a copy's source are judged later.
    fn to_write(&self, tags: Option<&Tags>) -> S3Result<Vec<Need>> {
        let (operation, mut details) = (self.operation, Context::default());
        let guards = [(Name::IfMatch, "if-match"), (Name::IfNoneMatch, "if-none-match")];
        for (name, header) in DESCRIBING.into_iter().chain(guards) {
            self.header(header).into_iter().for_each(|value| details.set(name, &*value));
        }
        describe_retention(self.header("x-amz-object-lock-retain-until-date").as_deref(), &mut details);
        details.set_tags(tags.into_iter().flatten());
        details.set(Name::IsNewObject, true);
        details.set(
            Name::CreatesObject,
            ["PutObject", "CopyObject", "CompleteMultipartUpload"].contains(&operation),
        );
        if operation.contains("Copy") {
            let (bucket, key, _) = self.source()?;
            details.set(Name::CopySource, &*format!("{bucket}/{key}"));
        }
        let deferred = match operation {
            "UploadPart" | "UploadPartCopy" | "CompleteMultipartUpload" => Deferred::Description,
            _ if tags.is_none() => Deferred::Tags,
            _ => Deferred::Nothing,
        };
        let need = |action| self.on_current(action).with_details(&details).deferring(deferred);
        let mut needs = vec![need(PutObject)];
        needs.extend(tags.filter(|tags| !tags.is_empty()).map(|_| need(PutObjectTagging).unless_denied()));
        needs.extend(details.has(Name::LockMode).then(|| need(PutObjectRetention)));
        let hold = self.header("x-amz-object-lock-legal-hold");
        needs.extend(hold.filter(|status| status == "ON").map(|_| need(PutObjectLegalHold)));
        if acl::in_header(self.exchange)? != Acl::Private {
            needs.push(need(PutObjectAcl).deferring(if tags.is_none() {
                Deferred::Tags
            } else {
                Deferred::Nothing
            }));
        }
        Ok(needs.into_iter().chain(self.to_compare(Which::Current)).collect())
    }

    /// A condition on the ETag would let someone test guesses at an object's bytes.
    fn to_compare(&self, version: Which) -> Option<Need> {
        let names_tag = |name: &&str| self.header(name).is_some_and(|tags| tags.trim() != "*");
        let compares = ["if-match", "if-none-match"].iter().any(names_tag);
        compares.then(|| Need::on_object(GetObject, self.bucket, self.key, version))
    }

    fn to_list(&self, action: Action) -> Need {
        // `s3s` refuses a parameter that comes twice.
        let query = &self.exchange.query;
        let limit = query.get("max-keys").and_then(|limit| limit.parse().ok()).unwrap_or(1000);
        let need = Need::to_list(action, self.bucket, query.get("prefix").unwrap_or_default());
        match query.get("delimiter").filter(|delimiter| !delimiter.is_empty()) {
            Some(delimiter) => need.with(Name::Delimiter, delimiter),
            None => need,
        }
        .with(Name::MaxKeys, Value::Number(limit))
    }

    fn to_create_bucket(&self) -> S3Result<Vec<Need>> {
        let name = acl::name_asked_by(self.exchange)?;
        let need = |action| Need::on_bucket(action, self.bucket).with(Name::Acl, &*name);
        let has_lock =
            self.header("x-amz-bucket-object-lock-enabled").is_some_and(|is| is.eq_ignore_ascii_case("true"));
        let settings = [
            (has_lock, PutBucketObjectLockConfiguration),
            (has_lock, PutBucketVersioning),
            (self.header("x-amz-object-ownership").is_some(), PutBucketOwnershipControls),
            (!self.exchange.tags_of_new_bucket()?.is_empty(), PutBucketTagging),
        ];
        let settings = settings
            .into_iter()
            .filter(|(is_set, _)| *is_set)
            .map(|(_, action)| need(action).unless_denied());
        let sharing = (acl::in_header(self.exchange)? != Acl::Private).then(|| need(PutBucketAcl));
        Ok([need(CreateBucket)].into_iter().chain(settings).chain(sharing).collect())
    }

    fn tags_in_header(&self) -> Tags {
        let text = self.header("x-amz-tagging").unwrap_or_default();
        form_urlencoded::parse(text.as_bytes()).into_owned().take(MAX_TAGS).collect()
    }

    fn source(&self) -> S3Result<(Box<str>, Box<str>, Which)> {
        match CopySource::parse(&self.header("x-amz-copy-source").unwrap_or_default()) {
            Ok(CopySource::Bucket { bucket, key, version_id }) => {
                Ok((bucket, key, which(version_id.as_deref())?))
            }
            Ok(_) => Err(s3_error!(NotImplemented, "access points are not supported")),
            Err(_) => Err(s3_error!(InvalidArgument, "x-amz-copy-source must have the form bucket/key")),
        }
    }

    async fn is_known_to_be_absent(&self, service: &Service) -> S3Result<bool> {
        Ok(self.exchange.permit.may(&Need::to_list(ListBucket, self.bucket, self.key)).await?
            && matches!(
                service.index.find(&object_id(self.bucket, self.key)?).await,
                Err(ServiceError::NoSuchMessage(_))
            ))
    }
}

fn describe_retention(date: Option<&str>, details: &mut Context) {
    let Some(until) = date.and_then(parse_time) else { return };
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    let days = (until.max(0) as u64 / 1000).saturating_sub(now).div_ceil(DAY_SECONDS);
    details.set(Name::RetainUntil, Value::Number(until));
    details.set(Name::RetentionDays, Value::Number(days as i64));
}

/// For a copy, once it knows the tags that it takes from its source.
pub async fn demand_copied_tags(exchange: &Exchange, bucket: &str, key: &str, tags: &Tags) -> S3Result<()> {
    for need in (Asked { exchange, operation: "CopyObject", bucket, key }).to_write(Some(tags))? {
        exchange.permit.demand(need).await?;
    }
    Ok(())
}

/// A `DeleteObjects` tells a caller who has nothing to do with the bucket no more than any other request does.
pub async fn admit_deletions(
    exchange: &Exchange,
    bucket: &str,
    objects: &[ObjectIdentifier],
) -> S3Result<()> {
    let Err(refusal) = exchange.permit.require(Need::on_bucket(HeadBucket, bucket)).await else {
        return Ok(());
    };
    let mut refusal = refusal.into();
    for object in objects.iter().take(1000) {
        match require_deletion(exchange, bucket, object).await {
            Ok(_) => return Ok(()),
            Err(error) => refusal = error,
        }
    }
    Err(refusal)
}

/// For each key of a `DeleteObjects`. The deletion must be made on the condition that this gives.
pub async fn require_deletion(
    exchange: &Exchange,
    bucket: &str,
    object: &ObjectIdentifier,
) -> S3Result<Condition> {
    let version = which(object.version_id.as_deref())?;
    let need = |action| Need::on_object(action, bucket, &object.key, version);
    let guard = exchange.permit.require(need(DeleteObject)).await?;
    if object.e_tag.is_some() {
        exchange.permit.require(need(GetObject)).await?;
    }
    Ok(guard)
}

/// A rule must not delete what its maker is denied to.
pub async fn demand_expiries(exchange: &Exchange, bucket: &str, rules: &[LifecycleRule]) -> S3Result<()> {
    let mut wanted = std::collections::BTreeSet::new();
    for rule in rules {
        let (filter, expiration) = (rule.filter.as_ref(), rule.expiration.as_ref());
        let within_and = filter.and_then(|filter| filter.and.as_ref()?.prefix.as_deref());
        let prefixes =
            [rule.prefix.as_deref(), filter.and_then(|filter| filter.prefix.as_deref()), within_and];
        let effects = [
            expiration.is_some_and(|expiration| expiration.days.is_some() || expiration.date.is_some()),
            rule.noncurrent_version_expiration.is_some(),
            rule.abort_incomplete_multipart_upload.is_some(),
        ];
        // The operation refuses a rule with two that are not empty.
        wanted.insert((prefixes.into_iter().flatten().max().unwrap_or_default(), effects));
    }
    for (prefix, effects) in wanted {
        let actions = [DeleteObject, DeleteObjectVersion, AbortMultipartUpload].into_iter().zip(effects);
        for (action, _) in actions.filter(|(_, is_done)| *is_done) {
            exchange.permit.require(Need::on_prefix(action, bucket, prefix).unless_denied()).await?;
        }
    }
    Ok(())
}

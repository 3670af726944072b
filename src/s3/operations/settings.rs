//! A bucket's versioning, encryption and CORS rules.

use s3s::dto::*;
use s3s::{S3Result, s3_error};

use super::lacking::absent;
use super::{Answer, Call, answer, encryption};
use crate::attributes::{CorsRule, Versioning};
use crate::s3::names::bucket_id;

/// Anyone can have a request compared with every entry of every rule.
const MAX_CORS_RULES: usize = 100;
const MAX_CORS_BYTES: usize = 64 << 10;
const MAX_CORS_ENTRIES: usize = 2000;
const CORS_METHODS: [&str; 5] = ["GET", "HEAD", "PUT", "POST", "DELETE"];

pub async fn versioning(
    call: Call<'_>,
    input: GetBucketVersioningInput,
) -> Answer<GetBucketVersioningOutput> {
    let status = match call.find_bucket(&input.bucket).await?.head.attributes.settings().versioning {
        Versioning::Off => None,
        Versioning::Enabled => Some(BucketVersioningStatus::ENABLED),
        Versioning::Suspended => Some(BucketVersioningStatus::SUSPENDED),
    };
    answer(GetBucketVersioningOutput {
        status: status.map(BucketVersioningStatus::from_static),
        mfa_delete: None,
    })
}

pub async fn set_versioning(
    call: Call<'_>,
    input: PutBucketVersioningInput,
) -> Answer<PutBucketVersioningOutput> {
    let VersioningConfiguration { status, mfa_delete } = input.versioning_configuration;
    if mfa_delete.is_some_and(|wanted| wanted.as_str() != MFADelete::DISABLED) {
        return Err(s3_error!(NotImplemented, "second factors are not supported; use object lock"));
    }
    let versioning = match status.as_ref().map(BucketVersioningStatus::as_str) {
        Some(BucketVersioningStatus::ENABLED) => Versioning::Enabled,
        Some(BucketVersioningStatus::SUSPENDED) => Versioning::Suspended,
        _ => return Err(s3_error!(MalformedXML, "the status of versioning is Enabled or Suspended")),
    };
    call.service
        .buckets
        .configure(bucket_id(&input.bucket)?, move |settings| settings.versioning = versioning)
        .await?;
    answer(PutBucketVersioningOutput {})
}

pub async fn default_encryption(
    call: Call<'_>,
    input: GetBucketEncryptionInput,
) -> Answer<GetBucketEncryptionOutput> {
    let Some(sse_algorithm) =
        encryption(call.find_bucket(&input.bucket).await?.head.attributes.settings().encryption)
    else {
        return absent("ServerSideEncryptionConfigurationNotFoundError");
    };
    let by_default = Some(ServerSideEncryptionByDefault { sse_algorithm, kms_master_key_id: None });
    let rules = vec![ServerSideEncryptionRule {
        apply_server_side_encryption_by_default: by_default,
        bucket_key_enabled: None,
    }];
    answer(GetBucketEncryptionOutput {
        server_side_encryption_configuration: Some(ServerSideEncryptionConfiguration { rules }),
    })
}

pub async fn demand_encryption(
    call: Call<'_>,
    input: PutBucketEncryptionInput,
) -> Answer<PutBucketEncryptionOutput> {
    let is_offered = |rule: &ServerSideEncryptionRule| {
        let wanted = rule.apply_server_side_encryption_by_default.as_ref();
        wanted.is_some_and(|wanted| {
            Some(&wanted.sse_algorithm) == call.encryption().as_ref() && wanted.kms_master_key_id.is_none()
        })
    };
    if !matches!(&input.server_side_encryption_configuration.rules[..], [only] if is_offered(only)) {
        return Err(s3_error!(
            NotImplemented,
            "the only encryption is AES256, on a server that has a key_file"
        ));
    }
    call.service.buckets.configure(bucket_id(&input.bucket)?, |settings| settings.encryption = true).await?;
    answer(PutBucketEncryptionOutput {})
}

pub async fn clear_encryption(
    call: Call<'_>,
    input: DeleteBucketEncryptionInput,
) -> Answer<DeleteBucketEncryptionOutput> {
    call.service.buckets.configure(bucket_id(&input.bucket)?, |settings| settings.encryption = false).await?;
    answer(DeleteBucketEncryptionOutput {})
}

pub async fn cors(call: Call<'_>, input: GetBucketCorsInput) -> Answer<GetBucketCorsOutput> {
    let shown = |rule: CorsRule| CORSRule {
        id: rule.id,
        allowed_origins: rule.origins,
        allowed_methods: rule.methods,
        allowed_headers: Some(rule.headers),
        expose_headers: Some(rule.expose),
        max_age_seconds: rule.max_age,
    };
    match &call.service.buckets.with_rules(&bucket_id(&input.bucket)?, |settings| settings.cors).await?[..] {
        [] => absent("NoSuchCORSConfiguration"),
        rules => answer(GetBucketCorsOutput { cors_rules: Some(rules.iter().cloned().map(shown).collect()) }),
    }
}

pub async fn set_cors(call: Call<'_>, input: PutBucketCorsInput) -> Answer<PutBucketCorsOutput> {
    let rules: Vec<_> =
        input.cors_configuration.cors_rules.into_iter().map(cors_rule).collect::<S3Result<_>>()?;
    if !(1..=MAX_CORS_RULES).contains(&rules.len()) {
        return Err(s3_error!(MalformedXML, "there must be 1 to {MAX_CORS_RULES} rules"));
    }
    let entries =
        |rule: &CorsRule| rule.origins.len() + rule.methods.len() + rule.headers.len() + rule.expose.len();
    if rules.iter().map(entries).sum::<usize>() > MAX_CORS_ENTRIES {
        return Err(s3_error!(
            InvalidRequest,
            "the rules may name {MAX_CORS_ENTRIES} origins, methods and headers in all; a * stands for many"
        ));
    }
    check_size(&rules, MAX_CORS_BYTES)?;
    call.service
        .buckets
        .configure(bucket_id(&input.bucket)?, move |settings| settings.cors.clone_from(&rules))
        .await?;
    answer(PutBucketCorsOutput {})
}

pub async fn clear_cors(call: Call<'_>, input: DeleteBucketCorsInput) -> Answer<DeleteBucketCorsOutput> {
    call.service.buckets.configure(bucket_id(&input.bucket)?, |settings| settings.cors.clear()).await?;
    answer(DeleteBucketCorsOutput {})
}

fn cors_rule(rule: CORSRule) -> S3Result<CorsRule> {
    let rule = CorsRule {
        id: rule.id,
        origins: rule.allowed_origins,
        methods: rule.allowed_methods,
        headers: rule.allowed_headers.unwrap_or_default(),
        expose: rule.expose_headers.unwrap_or_default(),
        max_age: rule.max_age_seconds,
    };
    if let Some(method) = rule.methods.iter().find(|method| !CORS_METHODS.contains(&method.as_str())) {
        return Err(s3_error!(
            InvalidRequest,
            "{method:?} is none of the methods {}",
            CORS_METHODS.join(", ")
        ));
    }
    let is_fit =
        |text: &&String| text.matches('*').count() <= 1 && text.bytes().all(|byte| byte.is_ascii_graphic());
    match rule.origins.iter().chain(&rule.headers).chain(&rule.expose).find(|text| !is_fit(text)) {
        Some(text) => {
            Err(s3_error!(InvalidRequest, "{text:?} must be one word of ASCII, with at most one *"))
        }
        None => Ok(rule),
    }
}

pub fn check_size(rules: &impl serde::Serialize, most: usize) -> S3Result<()> {
    match serde_json::to_vec(rules).is_ok_and(|json| json.len() <= most) {
        true => Ok(()),
        false => Err(s3_error!(MaxMessageLengthExceeded, "the rules may take {most} bytes")),
    }
}

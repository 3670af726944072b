//! Buckets and keys as ids.

use s3s::{S3Result, s3_error};

use crate::catalog::Which;
use crate::id::MessageId;

pub fn bucket_id(bucket: &str) -> S3Result<MessageId> {
    let id = format!("{bucket}/").parse::<MessageId>().ok();
    id.filter(|id| id.as_object() == Some((bucket, ""))).ok_or_else(|| s3_error!(InvalidBucketName))
}

pub fn check_key_length(bytes: usize) -> S3Result<()> {
    if bytes > MessageId::MAX_KEY_BYTES {
        return Err(s3_error!(KeyTooLongError, "a key has at most {} bytes", MessageId::MAX_KEY_BYTES));
    }
    Ok(())
}

pub fn object_id(bucket: &str, key: &str) -> S3Result<MessageId> {
    check_key_length(key.len())?;
    let id = format!("{bucket}/{key}").parse::<MessageId>().ok();
    id.filter(|id| !key.is_empty() && id.as_object() == Some((bucket, key)))
        .ok_or_else(|| s3_error!(InvalidArgument, "a key cannot be empty, or contain a NUL"))
}

pub fn which(version: Option<&str>) -> S3Result<Which> {
    version.map_or(Ok(Which::Current), str::parse).map_err(|cause| s3_error!(InvalidArgument, "{cause}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_router_and_the_ids_agree_on_what_a_bucket_is() {
        let long = "a".repeat(64);
        let names = "ab abc a.b a..b a-b -ab ab- .ab ab. aBc a_b a/b xn--a 1.2.3.4 1.2.3 1.2.3.400 äbc";
        for name in names.split(' ').chain([&long[1..], &long]) {
            assert_eq!(bucket_id(name).is_ok(), s3s::path::check_bucket_name(name), "{name}");
        }
    }
}

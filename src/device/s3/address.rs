//! The URL of an S3 device.

use std::fmt;
use std::str::FromStr;

use percent_encoding::percent_decode_str;
use url::Url;

/// `s3://[KEY:SECRET@]BUCKET[/PREFIX][?endpoint=URL&region=NAME&credentials=ambient]`
#[derive(Clone, PartialEq, Eq)]
pub struct S3Address {
    pub(super) bucket: String,
    pub(super) prefix: object_store::path::Path,
    pub(super) endpoint: Option<String>,
    pub(super) region: Option<String>,
    pub(super) keys: Option<(String, String)>,
    /// Whether credentials may come from an instance or task role, through its metadata service.
    pub(super) is_ambient: bool,
}

impl FromStr for S3Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let url = Url::parse(text)
            .map_err(|error| format!("an S3 URL is not valid: {error}; percent-encode any secret in it"))?;
        let decode = |part: &str| percent_decode_str(part).decode_utf8_lossy().into_owned();
        let mut address = Self {
            bucket: url.host_str().ok_or("an S3 URL needs a bucket: s3://BUCKET/PREFIX")?.to_owned(),
            prefix: object_store::path::Path::from_url_path(url.path()).map_err(|error| error.to_string())?,
            endpoint: None,
            region: None,
            keys: url.password().map(|secret| (decode(url.username()), decode(secret))),
            is_ambient: false,
        };
        for (name, value) in url.query_pairs() {
            match (&*name, &*value) {
                ("endpoint", _)
                    if Url::parse(&value).is_ok_and(|url| ["http", "https"].contains(&url.scheme())) =>
                {
                    address.endpoint = Some(value.trim_end_matches('/').to_owned());
                }
                ("region", _) => address.region = Some(value.into_owned()),
                ("credentials", "ambient") => address.is_ambient = true,
                _ => {
                    return Err(format!(
                        "an S3 URL takes endpoint=http(s)://HOST, region=NAME and credentials=ambient, not this {name:?}"
                    ));
                }
            }
        }
        Ok(address)
    }
}

/// Without the keys.
impl fmt::Display for S3Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "s3://{}/{}", self.bucket, self.prefix)?;
        self.endpoint.as_ref().map_or(Ok(()), |endpoint| write!(formatter, "?endpoint={endpoint}"))
    }
}

impl fmt::Debug for S3Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_decoded_and_never_shown() {
        let address: S3Address =
            "s3://key:se%2Fcret@bucket/a/b?endpoint=http://127.0.0.1:9000/".parse().unwrap();
        assert_eq!(address.keys, Some(("key".into(), "se/cret".into())));
        assert_eq!(format!("{address:?}"), "s3://bucket/a/b?endpoint=http://127.0.0.1:9000");
        assert!("s3://bucket?endpoint=localhost:9000".parse::<S3Address>().is_err());
    }
}

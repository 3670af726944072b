//! What conditions can ask about a request.

use std::borrow::Cow;
use std::net::IpAddr;
use std::str::FromStr;

use chrono::{DateTime, NaiveDate, NaiveDateTime};

/// No key, tag or header that an operation accepts is longer. Matching takes time with the length.
const MAX_TEXT_BYTES: usize = 2 << 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Text,
    Boolean,
    Number,
    /// Milliseconds since 1970.
    Time,
    Address,
}

macro_rules! names {
    ($($name:ident: $kind:ident = $text:literal,)*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum Name { $($name,)* }

        const NAMES: &[(Name, Kind, &str)] = &[$((Name::$name, Kind::$kind, $text),)*];
    };
}

names! {
    Username: Text = "aws:username",
    UserId: Text = "aws:userid",
    PrincipalType: Text = "aws:PrincipalType",
    Subject: Text = "jwt:sub",
    Email: Text = "jwt:email",
    PreferredUsername: Text = "jwt:preferred_username",
    CurrentTime: Time = "aws:CurrentTime",
    EpochTime: Number = "aws:EpochTime",
    SourceIp: Address = "aws:SourceIp",
    SecureTransport: Boolean = "aws:SecureTransport",
    Referer: Text = "aws:Referer",
    UserAgent: Text = "aws:UserAgent",
    AuthType: Text = "s3:authType",
    SignatureVersion: Text = "s3:signatureversion",
    Prefix: Text = "s3:prefix",
    Delimiter: Text = "s3:delimiter",
    MaxKeys: Number = "s3:max-keys",
    VersionId: Text = "s3:VersionId",
    IfMatch: Text = "s3:if-match",
    IfNoneMatch: Text = "s3:if-none-match",
    CreatesObject: Boolean = "s3:ObjectCreationOperation",
    CopySource: Text = "s3:x-amz-copy-source",
    MetadataDirective: Text = "s3:x-amz-metadata-directive",
    Acl: Text = "s3:x-amz-acl",
    StorageClass: Text = "s3:x-amz-storage-class",
    Encryption: Text = "s3:x-amz-server-side-encryption",
    ManagedKey: Text = "s3:x-amz-server-side-encryption-aws-kms-key-id",
    CustomerAlgorithm: Text = "s3:x-amz-server-side-encryption-customer-algorithm",
    LockMode: Text = "s3:object-lock-mode",
    RetainUntil: Time = "s3:object-lock-retain-until-date",
    RetentionDays: Number = "s3:object-lock-remaining-retention-days",
    LegalHold: Text = "s3:object-lock-legal-hold",
    TagKeys: Text = "s3:RequestObjectTagKeys",
    Bucket: Text = "tannery:bucket",
    ObjectKey: Text = "tannery:key",
    IsNewObject: Boolean = "tannery:new-object",
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Key {
    Plain(Name),
    ExistingTag(String),
    RequestTag(String),
}

#[derive(Debug, Clone)]
pub enum Value {
    Text(Cow<'static, str>),
    Number(i64),
    Address(IpAddr),
}

/// Keys with their values. Only [`Name::TagKeys`] may come more than once.
#[derive(Debug, Clone, Default)]
pub struct Context {
    values: Vec<(Key, Value)>,
    /// A bit for each plain key among them. Most that are asked for are not.
    names: u64,
}

const _: () = assert!(NAMES.len() <= u64::BITS as usize);

/// The keys that are judged at another moment of the same write.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Deferred {
    #[default]
    Nothing,
    /// A copy has them once it has opened its source.
    Tags,
    /// All that describes the object, which an upload in parts states when it begins.
    Description,
}

impl Name {
    pub fn is_of_asker(self) -> bool {
        use Name::*;
        matches!(self, Username | UserId | PrincipalType | Subject | Email | PreferredUsername)
    }
}

impl Key {
    pub fn kind(&self) -> Kind {
        if let Self::Plain(name) = self { NAMES[*name as usize].1 } else { Kind::Text }
    }

    pub fn is_internal(&self) -> bool {
        matches!(self, Self::Plain(Name::Bucket | Name::ObjectKey | Name::IsNewObject))
    }

    pub fn is_among(&self, deferred: Deferred) -> bool {
        use Name::*;
        match self {
            Self::RequestTag(_) | Self::Plain(TagKeys) => deferred != Deferred::Nothing,
            Self::Plain(
                Acl | StorageClass | Encryption | ManagedKey | LockMode | RetainUntil | RetentionDays
                | LegalHold | MetadataDirective,
            ) => deferred == Deferred::Description,
            _ => false,
        }
    }
}

impl FromStr for Key {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let known = match text.split_once('/').filter(|(_, tag)| !tag.is_empty()) {
            Some((name, tag)) => match name.to_ascii_lowercase().as_str() {
                "s3:existingobjecttag" => Some(Self::ExistingTag(tag.into())),
                "s3:requestobjecttag" => Some(Self::RequestTag(tag.into())),
                _ => None,
            },
            None => NAMES.iter().find(|row| row.2.eq_ignore_ascii_case(text)).map(|row| Self::Plain(row.0)),
        };
        known.ok_or_else(|| format!("{text:?} is no condition key that Tannery knows"))
    }
}

impl Value {
    pub fn parse(text: &str, kind: Kind) -> Result<Self, String> {
        let seconds = || text.parse::<i64>().ok()?.checked_mul(1000);
        let (value, wanted) = match kind {
            Kind::Text => (Some(text.into()), ""),
            Kind::Boolean => {
                (text.to_ascii_lowercase().parse::<bool>().ok().map(Into::into), "true or false")
            }
            Kind::Number => (text.parse().ok().map(Self::Number), "a whole number"),
            Kind::Time => {
                (parse_time(text).or_else(seconds).map(Self::Number), "a time such as 2030-01-31T12:00:00Z")
            }
            Kind::Address => (text.parse().ok().map(Self::Address), "an IP address"),
        };
        value.ok_or_else(|| format!("{text:?} is not {wanted}"))
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Text(text[..text.floor_char_boundary(MAX_TEXT_BYTES)].to_owned().into())
    }
}

impl From<bool> for Value {
    fn from(is_so: bool) -> Self {
        Self::Text(if is_so { "true" } else { "false" }.into())
    }
}

/// Milliseconds since 1970, of a time in ISO 8601. One without a zone is in UTC, and a bare date is its midnight.
pub fn parse_time(text: &str) -> Option<i64> {
    let zoned =
        DateTime::parse_from_rfc3339(text).ok().filter(|_| !text.contains(' ')).map(|time| time.naive_utc());
    let midnight = || text.parse::<NaiveDate>().ok()?.and_hms_opt(0, 0, 0);
    Some(zoned.or_else(|| text.parse::<NaiveDateTime>().ok()).or_else(midnight)?.and_utc().timestamp_millis())
}

impl Context {
    pub fn set(&mut self, name: Name, value: impl Into<Value>) {
        self.names |= 1 << name as u32;
        self.values.push((Key::Plain(name), value.into()));
    }

    pub fn extend(&mut self, others: &Self) {
        self.names |= others.names;
        self.values.extend_from_slice(&others.values);
    }

    pub fn has(&self, name: Name) -> bool {
        self.names >> name as u32 & 1 == 1
    }

    /// Those that the request gives an object.
    pub fn set_tags<'a>(&mut self, tags: impl IntoIterator<Item = (&'a String, &'a String)>) {
        for (name, value) in tags {
            self.set(Name::TagKeys, name.as_str());
            self.values.push((Key::RequestTag(name.clone()), value.as_str().into()));
        }
    }

    /// From a key and a value as a person types them.
    pub fn set_typed(&mut self, key: &str, value: &str) -> Result<(), String> {
        let key: Key = key.parse()?;
        match key {
            Key::Plain(name) => self.set(name, Value::parse(value, key.kind())?),
            Key::RequestTag(name) => self.set_tags([(&name, &value.into())]),
            Key::ExistingTag(_) => self.values.push((key, value.into())),
        }
        Ok(())
    }

    pub(super) fn get(&self, key: &Key) -> Option<&Value> {
        let found = match *key {
            Key::Plain(name) if !self.has(name) => None,
            Key::Plain(name) => {
                self.values.iter().find(|(own, _)| matches!(own, Key::Plain(own) if *own == name))
            }
            _ => self.values.iter().find(|(own, _)| own == key),
        };
        found.map(|(_, value)| value)
    }

    pub(super) fn tag_keys(&self) -> impl Iterator<Item = &Value> {
        self.values.iter().filter(|(own, _)| *own == Key::Plain(Name::TagKeys)).map(|(_, value)| value)
    }
}

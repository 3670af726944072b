//! What one line of the audit log says.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::Serialize;
use serde_json::Value;

use crate::id::MessageId;

/// Enough for every valid name, so that only those of refused requests are cut.
const MAX_NAME_BYTES: usize = 256;
const MAX_DETAIL_BYTES: usize = 4096;
const MAX_DETAILS: usize = 16;

pub type AuditDetails = BTreeMap<String, Value>;

/// One line, but for its time.
#[derive(Debug, Clone, Default, Serialize)]
pub struct AuditEntry {
    pub address: Option<IpAddr>,
    pub user: String,
    pub operation: String,
    pub bucket: Option<String>,
    pub key: Option<String>,
    /// The version that was made, changed or removed. One that was only asked for is among the details.
    pub version: Option<String>,
    /// What else the request asked for, under the names that its protocol has.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub details: AuditDetails,
    pub status: Option<u16>,
    /// The code of the error, if it failed.
    pub error: Option<String>,
    pub request_id: Option<String>,
}

#[derive(Serialize)]
struct Line<'a> {
    time: &'a str,
    #[serde(flatten)]
    entry: &'a AuditEntry,
}

impl AuditEntry {
    /// With the bucket and the key of this id, or else with the id as its key.
    pub fn about(self, id: &str) -> Self {
        let parsed = id.parse::<MessageId>().ok();
        match parsed.as_ref().and_then(|id| id.as_object()) {
            Some((bucket, key)) => {
                Self { bucket: Some(bucket.into()), key: (!key.is_empty()).then(|| key.into()), ..self }
            }
            None => Self { key: Some(id.into()), ..self },
        }
    }

    /// Bounds whatever a client can choose.
    pub(super) fn clip(&mut self) {
        let Self { address: _, user, operation, bucket, key, version, details, status: _, error, request_id } =
            self;
        let optional = [bucket, version, error, request_id].into_iter().flatten();
        optional.chain([user, operation]).for_each(|text| clip(text, MAX_NAME_BYTES));
        key.iter_mut().for_each(|key| clip(key, MessageId::MAX_KEY_BYTES));
        let clipped = |(mut name, value): (String, Value)| {
            clip(&mut name, MAX_NAME_BYTES);
            let mut text = match value {
                Value::String(text) => text,
                other if other.to_string().len() <= MAX_DETAIL_BYTES => return (name, other),
                other => other.to_string(),
            };
            clip(&mut text, MAX_DETAIL_BYTES);
            (name, text.into())
        };
        *details = std::mem::take(details).into_iter().take(MAX_DETAILS).map(clipped).collect();
    }

    pub(super) fn line(&self, time: &str) -> String {
        serde_json::to_string(&Line { time, entry: self }).expect("a line has only text and numbers") + "\n"
    }
}

fn clip(text: &mut String, most: usize) {
    if text.len() > most {
        *text = format!("{}…", &text[..text.floor_char_boundary(most)]);
    }
}

//! The bytes of a journal, in which format 4 kept deletions, amendments and users. Nothing writes one.

use serde::Deserialize;

use crate::attributes::Attributes;
use crate::id::MessageId;
use crate::name::VersionId;

/// An entry of a journal. Of those with one key, the one with the greatest sequence holds.
#[derive(Debug, Clone, PartialEq, Deserialize)]
pub struct JournalEntry {
    pub key: String,
    pub sequence: u64,
    /// Without one it is a tombstone: the version that is its key is gone for good.
    #[serde(default)]
    pub value: Option<String>,
}

/// The value of an entry whose key is a version. It overrides what was stored with that.
#[derive(Debug, Clone, PartialEq, Deserialize)]
pub struct Amendment {
    pub sequence: u64,
    pub attributes: Attributes,
    /// Only for a delete marker, of which this entry is all there is.
    #[serde(default)]
    pub marker: Option<Marker>,
}

#[derive(Debug, Clone, PartialEq, Deserialize)]
pub struct Marker {
    pub id: MessageId,
    pub created: u64,
}

impl JournalEntry {
    pub fn version(&self) -> Option<VersionId> {
        self.key.parse().ok()
    }

    pub fn amendment(&self) -> Option<Amendment> {
        self.version()?;
        let amendment: Amendment = serde_json::from_str(self.value.as_ref()?).ok()?;
        let is_sane = |marker: &Marker| marker.created <= super::LATEST_TIME;
        (amendment.sequence <= super::LATEST_TIME && amendment.marker.as_ref().is_none_or(is_sane))
            .then_some(amendment)
    }
}

pub fn parse_journal(json: &[u8]) -> Result<Vec<JournalEntry>, String> {
    let facts: Vec<JournalEntry> = serde_json::from_slice(json).map_err(|error| error.to_string())?;
    let is_text = |text: &String| !text.is_empty() && !text.contains('\0');
    let is_sane = |fact: &JournalEntry| {
        fact.sequence <= super::LATEST_TIME && is_text(&fact.key) && fact.value.as_ref().is_none_or(is_text)
    };
    match facts.iter().all(is_sane) && facts.is_sorted_by(|first, second| first.key < second.key) {
        true => Ok(facts),
        false => Err("its facts are out of order or out of range".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_journal_is_pinned_and_names_each_key_once() {
        let journal = r#"[{"key":"00000000000000000000000000000007","sequence":4},{"key":"clock","sequence":5,"value":"60"}]"#;
        let facts = parse_journal(journal.as_bytes()).unwrap();
        assert_eq!((facts[0].version(), facts[1].version()), (Some(VersionId(7)), None));
        assert!(parse_journal(br#"[{"key":"a","sequence":1},{"key":"a","sequence":2}]"#).is_err());
    }
}

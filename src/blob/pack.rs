//! The bytes of a pack. Part of the stored format.
//!
//! It lists its members inside its coded bytes, so the list is as safe as the data.

use std::collections::HashSet;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::Metadata;
use crate::attributes::{Attributes, is_default};
use crate::id::MessageId;
use crate::name::VersionId;

/// The largest message that shares a blob. A codeword of its own is efficient from about here.
pub const MAX_MEMBER_BYTES: u64 = 256 << 10;

/// An entry of a pack's directory. The members' bytes lie in the order of the entries, without gaps.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub id: MessageId,
    pub version: VersionId,
    pub sequence: u64,
    /// Microseconds since 1970.
    pub created: u64,
    pub size: u64,
    pub blake3: String,
    /// It is absent in the member's first pack, whose own it is.
    #[serde(default, skip_serializing_if = "is_default")]
    pub symbol_size: Option<usize>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub metadata: Metadata,
    #[serde(default, skip_serializing_if = "is_default")]
    pub attributes: Attributes,
    /// Whether its writer was not to be answered before the log had a record of it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub waits: bool,
}

pub fn to_bytes(entries: &[impl Serialize]) -> Vec<u8> {
    serde_json::to_vec(entries).expect("an entry has only text and numbers")
}

/// Each member with its bytes in the pack.
pub fn places(members: &[Member]) -> impl Iterator<Item = (&Member, Range<u64>)> {
    members.iter().scan(0, |end, member| {
        let start = std::mem::replace(end, *end + member.size);
        Some((member, start..*end))
    })
}

/// Parses a directory that follows this many bytes of members.
pub fn parse_directory(json: &[u8], members_bytes: u64) -> Result<Vec<Member>, String> {
    let members: Vec<Member> = serde_json::from_slice(json).map_err(|error| error.to_string())?;
    let is_sane = |member: &Member| {
        !member.blake3.contains('\0')
            && member.size <= members_bytes
            && member.created.max(member.sequence) <= super::LATEST_TIME
            && member.symbol_size.is_none_or(|size| (1..=1 << 16).contains(&size))
    };
    let adds_up = || members.iter().map(|member| member.size).sum::<u64>() == members_bytes;
    // The catalog would refuse a version that comes twice, as PostgreSQL does a NUL, and so stop a whole rebuild.
    let versions = HashSet::<VersionId>::from_iter(members.iter().map(|member| member.version));
    match members.iter().all(is_sane) && adds_up() && versions.len() == members.len() {
        true => Ok(members),
        false => Err("its directory does not fit its bytes".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::blob::journal::parse_journal;

    const DIRECTORY: &str = r#"[{"id":"box/a","version":"00000000000000000000000000000007","sequence":3,"created":2,"size":5,"blake3":"ab","metadata":{"etag":"cd"},"attributes":{"kept":true}}]"#;

    #[test]
    fn a_directory_is_pinned_and_must_fit_its_pack() {
        let members = parse_directory(DIRECTORY.as_bytes(), 5).unwrap();
        assert_eq!(to_bytes(&members), DIRECTORY.as_bytes());
        assert!(parse_directory(DIRECTORY.as_bytes(), 6).is_err());
        assert!(parse_directory(DIRECTORY.replace("box/a", ".").as_bytes(), 5).is_err());
        assert!(parse_directory(DIRECTORY.replace(r#""ab""#, r#""\u0000""#).as_bytes(), 5).is_err());
        assert!(parse_directory(&to_bytes(&[&members[0], &members[0]]), 10).is_err());
    }

    #[test]
    fn fuzz_a_directory_or_a_journal_is_refused_or_fits_its_blob() {
        let directory = r#"[{"id":"box/a","version":"00000000000000000000000000000007","sequence":3,"created":2,"size":5,"blake3":"ab","metadata":{"etag":"cd"}},{"id":"b","version":"00000000000000000000000000000008","sequence":3,"created":2,"size":0,"blake3":"ab","waits":true}]"#;
        let journal = r#"[{"key":"00000000000000000000000000000007","sequence":4,"value":"{\"sequence\":1,\"attributes\":{},\"marker\":{\"id\":\"box/a\",\"created\":2}}"},{"key":"clock","sequence":5,"value":"60"}]"#;
        let twin = r#"{"id":"c","version":"00000000000000000000000000000007","sequence":3,"created":2,"size":0,"blake3":"ab"},"#;
        let words = [
            twin,
            r#""symbol_size":1,"#,
            r#""attributes":{"kept":true},"#,
            r#"{"key":"a","sequence":1},"#,
            "\\u0000",
            "[",
        ];
        crate::fuzz::run("directories", &[directory, journal].map(str::as_bytes), &words, |input, _| {
            if let Ok(members) = parse_directory(input, 5) {
                assert_eq!(
                    places(&members).flat_map(|(_, bytes)| bytes).collect::<Vec<_>>(),
                    [0, 1, 2, 3, 4]
                );
                let versions = HashSet::<_>::from_iter(members.iter().map(|member| member.version));
                assert_eq!(versions.len(), members.len());
                assert!(members.iter().all(|member| !member.blake3.contains('\0') && i64::try_from(member.sequence).is_ok()));
                return true;
            }
            let Ok(facts) = parse_journal(input) else { return false };
            let sequences = facts
                .iter()
                .flat_map(|fact| [Some(fact.sequence), fact.amendment().map(|amended| amended.sequence)]);
            assert!(sequences.flatten().all(|sequence| i64::try_from(sequence).is_ok()));
            true
        });
    }
}

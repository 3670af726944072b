//! The name by which a device knows a shard.

use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};

use ring::rand::SystemRandom;
use serde::{Deserialize, Serialize};

/// How many of a version's first hex digits name its folder on a device.
pub const FOLDER_DIGITS: usize = 3;

/// This many new blobs in a row share a folder, so that those written at once share its sync.
const BLOBS_IN_A_RUN: u64 = 256;

/// The names of the log's segments begin so, and no other new blob's does. A device lists them at little cost.
pub const SEGMENT_PREFIX: &str = "fffffff";

/// A segment's number follows the prefix, and this many random bits end its name.
const SEGMENT_RANDOM_BITS: u32 = 56;
const SEGMENT_NUMBER_BITS: u32 = 44;
const FIRST_SEGMENT: u128 = u128::MAX << (SEGMENT_NUMBER_BITS + SEGMENT_RANDOM_BITS);

/// The random name of a blob, and so of its shards.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Version(pub u128);

impl Version {
    /// Versions serve as nonces, so they come straight from the system. A generator inside the process
    /// would repeat itself in each clone of a running machine.
    pub fn random() -> Self {
        let bytes = ring::rand::generate(&SystemRandom::new()).expect("the system has a random generator");
        Self(u128::from_le_bytes(bytes.expose()))
    }

    /// A random version, but for the digits of its folder, which it shares with the blobs of about its time.
    pub fn for_new_blob() -> Self {
        static NEXT: LazyLock<AtomicU64> = LazyLock::new(|| AtomicU64::new(Version::random().0 as u64));
        let folder_bits = 4 * FOLDER_DIGITS as u32;
        let run = NEXT.fetch_add(1, Ordering::Relaxed) / BLOBS_IN_A_RUN;
        let name = Self((u128::from(run) << (u128::BITS - folder_bits)) | (Self::random().0 >> folder_bits));
        if name.segment_number().is_some() { Self::for_new_blob() } else { name }
    }

    /// Names of segments sort by their numbers.
    pub fn of_segment(number: u64, random: Self) -> Self {
        let random = random.0 & ((1 << SEGMENT_RANDOM_BITS) - 1);
        Self(FIRST_SEGMENT | u128::from(number) << SEGMENT_RANDOM_BITS | random)
    }

    /// A blob of an earlier release may have such a name by chance.
    pub fn segment_number(self) -> Option<u64> {
        Some((self.0.checked_sub(FIRST_SEGMENT)? >> SEGMENT_RANDOM_BITS) as u64)
    }

    /// The folder of its shards on a directory device.
    pub fn folder(self) -> String {
        self.to_string()[..FOLDER_DIGITS].into()
    }
}

impl fmt::Display for Version {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:032x}", self.0)
    }
}

impl FromStr for Version {
    type Err = hex::FromHexError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        hex::FromHex::from_hex(text).map(|bytes| Self(u128::from_be_bytes(bytes)))
    }
}

impl TryFrom<String> for Version {
    type Error = hex::FromHexError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Version> for String {
    fn from(version: Version) -> Self {
        version.to_string()
    }
}

//! The names of blobs, versions and uploads. Each is 128 bits, and is written as 32 hex digits.

use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};

use ring::rand::SystemRandom;
use serde::{Deserialize, Serialize};

/// How many of a blob name's first hex digits name its folder on a device.
pub const FOLDER_DIGITS: usize = 3;

/// This many new blobs in a row share a folder, so that those written at once share its sync.
const BLOBS_IN_A_RUN: u64 = 256;

/// The names of the log's segments begin so, and no other new blob's does. A device lists them at little cost.
pub const SEGMENT_PREFIX: &str = "fffffff";

/// A segment's number follows the prefix, and this many random bits end its name.
const SEGMENT_RANDOM_BITS: u32 = 56;
const SEGMENT_NUMBER_BITS: u32 = 44;
const FIRST_SEGMENT: u128 = u128::MAX << (SEGMENT_NUMBER_BITS + SEGMENT_RANDOM_BITS);

macro_rules! hex_name {
    ($(#[$comment:meta])* $name:ident) => {
        $(#[$comment])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(try_from = "String", into = "String")]
        pub struct $name(pub u128);

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(formatter, "{:032x}", self.0)
            }
        }

        impl FromStr for $name {
            type Err = hex::FromHexError;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                hex::FromHex::from_hex(text).map(|bytes| Self(u128::from_be_bytes(bytes)))
            }
        }

        impl TryFrom<String> for $name {
            type Error = hex::FromHexError;

            fn try_from(text: String) -> Result<Self, Self::Error> {
                text.parse()
            }
        }

        impl From<$name> for String {
            fn from(name: $name) -> Self {
                name.to_string()
            }
        }
    };
}

hex_name! {
    /// The random name of a blob, and so of its shards.
    BlobName
}

hex_name! {
    /// The name of one write of a message.
    VersionId
}

hex_name! {
    /// The name of an upload in parts.
    UploadId
}

/// Blob names serve as nonces, so this comes straight from the system. A generator inside the process
/// would repeat itself in each clone of a running machine.
pub fn random_bits() -> u128 {
    let bytes = ring::rand::generate(&SystemRandom::new()).expect("the system has a random generator");
    u128::from_le_bytes(bytes.expose())
}

impl VersionId {
    /// That of the version which completes an upload. It is known beforehand, and is the same for each attempt.
    pub fn of_upload(upload: UploadId) -> Self {
        let hash = blake3::derive_key("Tannery version of an upload", &upload.0.to_le_bytes());
        Self(u128::from_le_bytes(std::array::from_fn(|index| hash[index])))
    }

    /// A version with a blob of its own has the name that this had first.
    pub fn of_origin(origin: BlobName) -> Self {
        Self(origin.0)
    }
}

impl BlobName {
    /// It is random, but for the digits of its folder, which it shares with the blobs of about its time.
    pub fn for_new_blob() -> Self {
        static NEXT: LazyLock<AtomicU64> = LazyLock::new(|| AtomicU64::new(random_bits() as u64));
        let folder_bits = 4 * FOLDER_DIGITS as u32;
        let run = NEXT.fetch_add(1, Ordering::Relaxed) / BLOBS_IN_A_RUN;
        let name = Self((u128::from(run) << (u128::BITS - folder_bits)) | (random_bits() >> folder_bits));
        if name.segment_number().is_some() { Self::for_new_blob() } else { name }
    }

    /// Names of segments sort by their numbers.
    pub fn of_segment(number: u64, random: u128) -> Self {
        let random = random & ((1 << SEGMENT_RANDOM_BITS) - 1);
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

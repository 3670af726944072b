//! The `x-amz-checksum-*` family.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use crc_fast::CrcAlgorithm;
use ring::digest;
use s3s::{S3Result, s3_error};

use crate::blob::Metadata;

pub const PREFIX: &str = "x-amz-checksum-";

/// The fields that say how an object's checksum is made.
pub const ALGORITHM_FIELD: &str = "x-amz-checksum-algorithm";
pub const TYPE_FIELD: &str = "x-amz-checksum-type";

pub const FULL_OBJECT: &str = "FULL_OBJECT";
pub const COMPOSITE: &str = "COMPOSITE";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Algorithm {
    Crc32,
    Crc32c,
    Crc64Nvme,
    Sha1,
    Sha256,
}

pub enum Hasher {
    /// With the checksum's length in bytes.
    Crc(Box<crc_fast::Digest>, usize),
    Sha(Box<digest::Context>),
}

impl Algorithm {
    pub const ALL: [Self; 5] = [Self::Crc32, Self::Crc32c, Self::Crc64Nvme, Self::Sha1, Self::Sha256];

    pub fn named(name: &str) -> S3Result<Self> {
        let found = Self::ALL.into_iter().find(|known| known.name().eq_ignore_ascii_case(name.trim()));
        found.ok_or_else(|| {
            s3_error!(
                NotImplemented,
                "the checksum {name:?} is not supported; use CRC32, CRC32C, CRC64NVME, SHA1 or SHA256"
            )
        })
    }

    pub fn name(self) -> &'static str {
        ["CRC32", "CRC32C", "CRC64NVME", "SHA1", "SHA256"][self as usize]
    }

    /// The name of its header, its trailer, and its entry in the metadata.
    pub fn field(self) -> String {
        format!("{PREFIX}{}", self.name().to_lowercase())
    }

    /// Its value in the metadata of an object or a part.
    pub fn value_in(self, metadata: &Metadata) -> Option<String> {
        metadata.get(&self.field()).cloned()
    }

    fn crc(self) -> Option<(CrcAlgorithm, usize)> {
        match self {
            Self::Crc32 => Some((CrcAlgorithm::Crc32IsoHdlc, 4)),
            Self::Crc32c => Some((CrcAlgorithm::Crc32Iscsi, 4)),
            Self::Crc64Nvme => Some((CrcAlgorithm::Crc64Nvme, 8)),
            Self::Sha1 | Self::Sha256 => None,
        }
    }

    pub fn hasher(self) -> Hasher {
        let sha = if self == Self::Sha1 { &digest::SHA1_FOR_LEGACY_USE_ONLY } else { &digest::SHA256 };
        match self.crc() {
            Some((crc, length)) => Hasher::Crc(Box::new(crc_fast::Digest::new(crc)), length),
            None => Hasher::Sha(Box::new(digest::Context::new(sha))),
        }
    }

    /// The types that a multipart object's checksum may have, the default first.
    pub fn types(self) -> &'static [&'static str] {
        match self {
            Self::Crc32 | Self::Crc32c => &[COMPOSITE, FULL_OBJECT],
            Self::Crc64Nvme => &[FULL_OBJECT],
            Self::Sha1 | Self::Sha256 => &[COMPOSITE],
        }
    }

    /// An object's checksum from the checksum and the size of each part.
    pub fn combine(self, kind: &str, parts: &[(String, u64)]) -> Option<String> {
        let decode = |(value, size): &(String, u64)| Some((BASE64_STANDARD.decode(value).ok()?, *size));
        let parts: Vec<(Vec<u8>, u64)> = parts.iter().map(decode).collect::<Option<_>>()?;
        if kind == COMPOSITE {
            let mut hasher = self.hasher();
            parts.iter().for_each(|(value, _)| hasher.update(value));
            return Some(format!("{}-{}", hasher.finish(), parts.len()));
        }
        let (crc, length) = self.crc()?;
        let number = |bytes: &[u8]| bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte));
        let ((first, _), rest) = parts.split_first()?;
        let filled = rest.iter().filter(|(_, size)| *size > 0);
        let whole = filled.fold(number(first), |front, (value, size)| {
            crc_fast::checksum_combine(crc, front, number(value), *size)
        });
        Some(encode_crc(whole, length))
    }
}

impl Hasher {
    pub fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Crc(hasher, _) => hasher.update(bytes),
            Self::Sha(hasher) => hasher.update(bytes),
        }
    }

    /// In base64.
    pub fn finish(self) -> String {
        match self {
            Self::Crc(hasher, length) => encode_crc(hasher.finalize(), length),
            Self::Sha(hasher) => BASE64_STANDARD.encode(hasher.finish()),
        }
    }
}

fn encode_crc(value: u64, length: usize) -> String {
    BASE64_STANDARD.encode(&value.to_be_bytes()[8 - length..])
}

/// The algorithm whose value a header or a trailer of this name carries, if it carries one.
pub fn carried_by(field: &str) -> S3Result<Option<Algorithm>> {
    match field.strip_prefix(PREFIX) {
        None | Some("algorithm" | "type" | "mode") => Ok(None),
        Some(name) => Algorithm::named(name).map(Some),
    }
}

/// One of `s3s`'s structures that have a field for each algorithm, with those filled in from metadata.
macro_rules! with_checksums {
    ($metadata:expr, $kind:ident { $($field:ident: $value:expr),* $(,)? }) => {{
        use $crate::s3::checksum::Algorithm;
        #[allow(clippy::needless_update, reason = "only some of the structures have further fields")]
        let filled = $kind {
            checksum_crc32: Algorithm::Crc32.value_in($metadata),
            checksum_crc32c: Algorithm::Crc32c.value_in($metadata),
            checksum_crc64nvme: Algorithm::Crc64Nvme.value_in($metadata),
            checksum_sha1: Algorithm::Sha1.value_in($metadata),
            checksum_sha256: Algorithm::Sha256.value_in($metadata),
            $($field: $value,)*
            ..Default::default()
        };
        filled
    }};
}

pub(super) use with_checksums;

#[cfg(test)]
mod tests {
    use super::*;

    fn checksum(algorithm: Algorithm, text: &str) -> String {
        let mut hasher = algorithm.hasher();
        hasher.update(text.as_bytes());
        hasher.finish()
    }

    #[test]
    fn each_crc_has_its_published_check_value_also_when_combined() {
        for (algorithm, expected) in
            Algorithm::ALL.into_iter().zip(["cbf43926", "e3069283", "ae8b14860a799888"])
        {
            let expected = BASE64_STANDARD.encode(hex::decode(expected).unwrap());
            let parts = ["1234", "56", "789", ""].map(|part| (checksum(algorithm, part), part.len() as u64));
            assert_eq!(checksum(algorithm, "123456789"), expected);
            assert_eq!(algorithm.combine(FULL_OBJECT, &parts), Some(expected));
        }
    }
}

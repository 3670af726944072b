//! The secret keys that seal blobs, and the file that holds them.

use std::fmt;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use ring::rand::{SecureRandom, SystemRandom};
use serde::{Deserialize, Serialize};

const LINE_PREFIX: &str = "tannery-key-1:";

const MAX_FILE_BYTES: u64 = 1 << 20;

#[derive(Clone)]
pub struct Key {
    id: KeyId,
    secret: [u8; blake3::KEY_LEN],
}

/// A key's public name, from which the key cannot be worked out.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct KeyId(#[serde(with = "hex")] pub [u8; 16]);

/// The keys of a key file, oldest first.
#[derive(Debug, Clone, Default)]
pub struct Keys(pub(super) Vec<Key>);

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error(
    "it is sealed with the key whose id is {0}, which this server does not have; add that key to the file that key_file names, and restart"
)]
pub struct MissingKey(pub KeyId);

impl Key {
    pub fn new(secret: [u8; blake3::KEY_LEN]) -> Self {
        let name = blake3::derive_key("Tannery format 2 key id", &secret);
        Self { id: KeyId(std::array::from_fn(|index| name[index])), secret }
    }

    /// A new key, and the text of a file that holds it.
    pub fn fresh() -> io::Result<(Self, String)> {
        let mut secret = [0; blake3::KEY_LEN];
        SystemRandom::new()
            .fill(&mut secret)
            .map_err(|_| io::Error::other("the system has no randomness"))?;
        let key = Self::new(secret);
        let text = format!(
            "# Key id {}. Whatever it seals is lost if it is.\n{LINE_PREFIX}{}\n",
            key.id,
            hex::encode(secret)
        );
        Ok((key, text))
    }

    /// Writes a new key to a new file that only its owner can read.
    pub fn generate(path: &Path) -> io::Result<Self> {
        let (key, text) = Self::fresh()?;
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
        file.write_all(text.as_bytes())
            .and_then(|()| file.sync_all())
            .inspect_err(|_| _ = std::fs::remove_file(path))?;
        std::path::absolute(path)?.parent().map_or(Ok(()), |directory| File::open(directory)?.sync_all())?;
        Ok(key)
    }

    pub fn id(&self) -> KeyId {
        self.id
    }

    /// A key for one purpose and one blob.
    pub(super) fn derive(&self, purpose: &'static str, blob: [u8; 16]) -> [u8; blake3::KEY_LEN] {
        blake3::derive_key(purpose, &[&self.secret[..], &blob].concat())
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Key({})", self.id)
    }
}

impl fmt::Display for KeyId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&hex::encode(self.0))
    }
}

impl Keys {
    pub fn load(path: &Path) -> io::Result<Self> {
        let mut bytes = Vec::new();
        File::open(path)?.take(MAX_FILE_BYTES).read_to_end(&mut bytes)?;
        let unmarked = match bytes[..] {
            [0, _, ..] => encoding_rs::UTF_16BE,
            [_, 0, ..] => encoding_rs::UTF_16LE,
            _ => encoding_rs::UTF_8,
        };
        Self::parse(&unmarked.decode(&bytes).0).map_err(io::Error::other)
    }

    /// No error quotes the text.
    fn parse(text: &str) -> Result<Self, String> {
        // Files that were joined may each have a byte-order mark, and line ends of their own.
        let text = text.replace("\r\n", "\n").replace('\r', "\n").replace('\u{feff}', "");
        let lines = (1..).zip(text.lines().map(str::trim));
        let key = |(number, line): (usize, &str)| {
            let secret =
                line.strip_prefix(LINE_PREFIX).and_then(|digits| hex::FromHex::from_hex(digits).ok());
            secret.map(Key::new).ok_or(format!("line {number} is not a key as `tannery keygen` writes it"))
        };
        let keys = lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#')).map(key);
        let keys: Vec<Key> = keys.collect::<Result<_, _>>()?;
        if keys.is_empty() && text.contains(LINE_PREFIX) {
            return Err("its only key is inside a comment; put the key on a line of its own".into());
        }
        if keys.is_empty() {
            return Err("it holds no key; make one with `tannery keygen`".into());
        }
        Ok(Self(keys))
    }

    /// The key that seals new blobs.
    pub fn newest(&self) -> Option<&Key> {
        self.0.last()
    }

    pub fn find(&self, id: KeyId) -> Result<&Key, MissingKey> {
        self.0.iter().find(|key| key.id == id).ok_or(MissingKey(id))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_key_is_the_newest_and_no_secret_is_shown() {
        let line = |digit: &str| format!("{LINE_PREFIX}{}", digit.repeat(64));
        let keys = Keys::parse(&format!("# old\r\n{}\r\n\n  {}", line("1"), line("A"))).unwrap();
        assert_eq!(keys.newest().unwrap().id, Key::new([0xaa; 32]).id);
        assert!(keys.find(Key::new([0x11; 32]).id).is_ok() && keys.find(Key::new([2; 32]).id).is_err());
        assert!(!format!("{keys:?}").contains("170"));
        let cut = Keys::parse(&format!("\n{}", &line("7")[..70])).unwrap_err();
        assert_eq!(cut, "line 2 is not a key as `tannery keygen` writes it");
        assert!(Keys::parse("# nothing").is_err());
    }
}

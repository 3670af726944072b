//! Formats 2, 4 and 5: every record is encrypted and authenticated, and lies where only the key tells.
//!
//! Each blob has keys of its own, and a record's nonce is its codeword and first slot. That is safe because
//! one place never holds two values: every write takes a new name, and a repair closes only
//! records that it has verified.

use std::fmt;

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};

use super::contents::{Contents, FOOTER_BYTES, MAGIC, Trailer};
use super::interface::{Format, Order, Records};
use super::shuffle;
use crate::blob::CodewordSpan;
use crate::blob::keys::Key;
use crate::device::BlobName;

/// For an affine plane, for an array code, and for an array code in pages.
pub const NUMBERS: [u32; 3] = [2, 4, 5];

pub const TAG_BYTES: usize = 16;

/// What a trailer has beyond that of format 1.
pub const TRAILER_EXTRA_BYTES: usize = NONCE_LEN;

/// The footer's lengths and format, and the key's id. They are readable, and the tag covers them.
const PUBLIC_BYTES: usize = FOOTER_BYTES - TAG_BYTES - MAGIC.len();

pub struct Sealed {
    number: u32,
    name: BlobName,
    key: Key,
    records: LessSafeKey,
    shuffle: [u8; blake3::KEY_LEN],
}

impl Sealed {
    pub fn new(name: BlobName, key: &Key, number: u32) -> Self {
        let derive = |purpose| key.derive(purpose, name.0.to_be_bytes());
        let (records, shuffle) =
            (cipher(derive("Tannery format 2 records")), derive("Tannery format 2 shuffle"));
        Self { number, name, key: key.clone(), records, shuffle }
    }

    fn derive(&self, purpose: &'static str) -> [u8; blake3::KEY_LEN] {
        self.key.derive(purpose, self.name.0.to_be_bytes())
    }

    fn trailer_cipher(&self) -> LessSafeKey {
        cipher(self.derive("Tannery format 2 trailer"))
    }
}

fn cipher(key: [u8; blake3::KEY_LEN]) -> LessSafeKey {
    LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &key).expect("AES-256 takes a key of 32 bytes"))
}

impl fmt::Debug for Sealed {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Sealed({}, {:?})", self.name, self.key)
    }
}

impl Format for Sealed {
    fn number(&self) -> u32 {
        self.number
    }

    fn name(&self) -> BlobName {
        self.name
    }

    fn is_sealed(&self) -> bool {
        true
    }

    fn records(&self, codeword: usize) -> Box<dyn Records + '_> {
        Box::new(SealedRecords { cipher: &self.records, codeword: codeword as u64 })
    }

    fn order(&self, span: &CodewordSpan, shard: usize) -> Order {
        Order(Some(shuffle::get(self.shuffle, span, shard)))
    }

    fn order_if_known(&self, span: &CodewordSpan, shard: usize) -> Option<Order> {
        shuffle::if_known(self.shuffle, span, shard).map(|records| Order(Some(records)))
    }

    fn write_trailer(&self, trailer: &Trailer) -> Vec<u8> {
        let Contents { mut bytes, lengths } = trailer.contents(self.number);
        // The nonce follows from the contents, so it would differ if they were ever written another way.
        let digest = blake3::keyed_hash(&self.derive("Tannery format 2 trailer nonce"), &bytes);
        let nonce: [u8; NONCE_LEN] = std::array::from_fn(|index| digest.as_bytes()[index]);
        let public = [&lengths[..], &self.key.id().0].concat();
        let tag = self
            .trailer_cipher()
            .seal_in_place_separate_tag(Nonce::assume_unique_for_key(nonce), Aad::from(&public), &mut bytes)
            .expect("a trailer is far shorter than the cipher's limit");
        [&nonce[..], &bytes, &public, tag.as_ref(), MAGIC].concat()
    }

    fn open_trailer(&self, bytes: &[u8]) -> Option<Vec<u8>> {
        let (nonce, rest) = bytes.strip_suffix(MAGIC)?.split_first_chunk::<NONCE_LEN>()?;
        let (rest, tag) = rest.split_last_chunk::<TAG_BYTES>()?;
        let (secret, public) = rest.split_last_chunk::<PUBLIC_BYTES>()?;
        let (nonce, mut sealed) = (Nonce::assume_unique_for_key(*nonce), [secret, tag].concat());
        Some(self.trailer_cipher().open_in_place(nonce, Aad::from(public), &mut sealed).ok()?.to_vec())
    }
}

struct SealedRecords<'a> {
    cipher: &'a LessSafeKey,
    codeword: u64,
}

impl SealedRecords<'_> {
    fn nonce(&self, slot: usize) -> Nonce {
        let mut nonce = [0; NONCE_LEN];
        nonce[..8].copy_from_slice(&self.codeword.to_le_bytes());
        nonce[8..].copy_from_slice(&(slot as u32).to_le_bytes());
        Nonce::assume_unique_for_key(nonce)
    }
}

impl Records for SealedRecords<'_> {
    fn close(&self, slot: usize, symbols: &[u8], record: &mut [u8]) {
        let (secret, tag) = record.split_at_mut(symbols.len());
        self.cipher
            .seal_out_of_place_scatter(self.nonce(slot), Aad::empty(), symbols, secret, &[], tag)
            .expect("a record has room for its tag, and is far shorter than the cipher's limit");
    }

    fn open(&self, slot: usize, record: &[u8], symbols: &mut [u8]) -> bool {
        let (secret, tag) = record.split_at(symbols.len());
        self.cipher.open_separate_gather(self.nonce(slot), Aad::empty(), secret, tag, symbols).is_ok()
    }

    fn falsify(&self, _: usize, record: &mut [u8], change: &mut dyn FnMut(&mut [u8])) {
        let size = record.len() - TAG_BYTES;
        change(&mut record[..size]);
    }
}

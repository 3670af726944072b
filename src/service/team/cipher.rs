//! Encrypting under a key that follows from the owner's secret. That needs no sealing key, and every front end has it.

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::rand::{SecureRandom, SystemRandom};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::config::Token;

pub struct Cipher(LessSafeKey);

impl Cipher {
    /// Each purpose has a key of its own.
    pub fn new(purpose: &str, secret: &Token) -> Self {
        let key = blake3::derive_key(purpose, secret.clone().reveal().as_bytes());
        Self(LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &key).expect("the key has the cipher's length")))
    }

    pub fn seal(&self, value: &impl Serialize) -> Vec<u8> {
        let (mut bytes, nonce) = (serde_json::to_vec(value).expect("it has only text and numbers"), random());
        let sealed =
            self.0.seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::empty(), &mut bytes);
        sealed.expect("a few megabytes are within the cipher's limit");
        [&nonce[..], &bytes].concat()
    }

    pub fn open<T: DeserializeOwned>(&self, mut bytes: Vec<u8>) -> Option<T> {
        let (nonce, sealed) = bytes.split_first_chunk_mut::<NONCE_LEN>()?;
        let json = self.0.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::empty(), sealed).ok()?;
        serde_json::from_slice(json).ok()
    }
}

pub fn random<const BYTES: usize>() -> [u8; BYTES] {
    let mut bytes = [0; BYTES];
    SystemRandom::new().fill(&mut bytes).expect("the system has a random generator");
    bytes
}

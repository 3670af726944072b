//! A JSON Web Token that is signed with a public key. `ring` checks the signature.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use ring::signature::{self, RsaPublicKeyComponents, UnparsedPublicKey};
use serde::Deserialize;
use serde_json::Value;

/// How far the provider's clock may be ahead of ours.
const SKEW_SECONDS: f64 = 60.0;

#[derive(Deserialize)]
pub struct KeySet {
    keys: Vec<Value>,
}

pub struct SignedToken<'a> {
    header: Value,
    claims: Value,
    signed: &'a str,
    signature: Vec<u8>,
}

impl<'a> SignedToken<'a> {
    pub fn parse(text: &'a str) -> Result<Self, &'static str> {
        let parse = || {
            let (signed, signature) = text.trim().rsplit_once('.')?;
            let (header, claims) = signed.split_once('.')?;
            let [header, claims] = [header, claims].map(|part| serde_json::from_slice(&decode(part)?).ok());
            Some(Self { header: header?, claims: claims?, signed, signature: decode(signature)? })
        };
        parse().ok_or("it is not a JSON Web Token")
    }

    pub fn is_signed_by(&self, KeySet { keys }: &KeySet) -> bool {
        let agrees = |key: &Value, name: &str| {
            key.get(name).zip(self.header.get(name)).is_none_or(|(own, named)| own == named)
        };
        let mut fitting =
            keys.iter().filter(|key| agrees(key, "kid") && agrees(key, "alg") && key["use"] != "enc");
        self.header.get("crit").is_none() && fitting.any(|key| self.verify_with(key).is_some())
    }

    /// There is no arm for `none`, or for the algorithms whose key is a shared secret.
    fn verify_with(&self, key: &Value) -> Option<()> {
        let (part, message) = (|name: &str| decode(key[name].as_str()?), self.signed.as_bytes());
        let by_rsa = |parameters| {
            // Some providers write the modulus with a sign byte.
            let n = Vec::from_iter(part("n")?.into_iter().skip_while(|byte| *byte == 0));
            RsaPublicKeyComponents { n, e: part("e")? }.verify(parameters, message, &self.signature).ok()
        };
        let by_point = |algorithm: &'static dyn signature::VerificationAlgorithm, point: Vec<u8>| {
            UnparsedPublicKey::new(algorithm, point).verify(message, &self.signature).ok()
        };
        let uncompressed = || Some([vec![4], part("x")?, part("y")?].concat());
        match (key["kty"].as_str()?, self.header["alg"].as_str()?) {
            ("RSA", "RS256") => by_rsa(&signature::RSA_PKCS1_2048_8192_SHA256),
            ("RSA", "RS384") => by_rsa(&signature::RSA_PKCS1_2048_8192_SHA384),
            ("RSA", "RS512") => by_rsa(&signature::RSA_PKCS1_2048_8192_SHA512),
            ("RSA", "PS256") => by_rsa(&signature::RSA_PSS_2048_8192_SHA256),
            ("RSA", "PS384") => by_rsa(&signature::RSA_PSS_2048_8192_SHA384),
            ("RSA", "PS512") => by_rsa(&signature::RSA_PSS_2048_8192_SHA512),
            ("EC", "ES256") => by_point(&signature::ECDSA_P256_SHA256_FIXED, uncompressed()?),
            ("EC", "ES384") => by_point(&signature::ECDSA_P384_SHA384_FIXED, uncompressed()?),
            ("OKP", "EdDSA") => by_point(&signature::ED25519, part("x")?),
            _ => None,
        }
    }

    pub fn into_claims(
        self,
        keys: &KeySet,
        issuer: &str,
        audience: Option<&str>,
        now: u64,
    ) -> Result<Value, &'static str> {
        let (claims, now) = (&self.claims, now as f64);
        let audiences = claims["aud"].as_array().map_or(std::slice::from_ref(&claims["aud"]), Vec::as_slice);
        let tests = [
            (self.is_signed_by(keys), "none of the provider's public keys has signed it"),
            (claims["iss"] == issuer, "it is from another issuer"),
            (
                audience.is_some_and(|own| audiences.iter().any(|named| named == own)),
                "its audience is not oidc_client_id",
            ),
            (claims["exp"].as_f64().is_some_and(|end| now < end), "it has expired"),
            (claims["nbf"].as_f64().is_none_or(|start| start <= now + SKEW_SECONDS), "it is not valid yet"),
            (claims["sub"].as_str().is_some_and(|subject| !subject.is_empty()), "it has no subject"),
        ];
        tests.into_iter().find(|(holds, _)| !holds).map_or(Ok(self.claims), |(_, cause)| Err(cause))
    }
}

fn decode(text: &str) -> Option<Vec<u8>> {
    BASE64_URL_SAFE_NO_PAD.decode(text.trim_end_matches('=')).ok()
}

#[cfg(test)]
mod tests {
    use ring::signature::{Ed25519KeyPair, KeyPair};
    use serde_json::json;

    use super::*;

    fn outcome(header: Value, changes: Value, signer: u8) -> Result<Value, &'static str> {
        let pair = |seed: u8| Ed25519KeyPair::from_seed_unchecked(&[seed; 32]).unwrap();
        let mut claims = json!({"iss": "them", "aud": ["other", "us"], "exp": 1001, "sub": "ann"});
        claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        let signed = [header, claims].map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
        let text =
            format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(pair(signer).sign(signed.as_bytes())));
        let keys = vec![json!({"kty": "OKP", "x": BASE64_URL_SAFE_NO_PAD.encode(pair(1).public_key())})];
        SignedToken::parse(&text)?.into_claims(&KeySet { keys }, "them", Some("us"), 1000)
    }

    #[test]
    fn a_token_counts_only_if_the_provider_signed_it_for_us_and_for_now() {
        let header = || json!({"alg": "EdDSA"});
        assert_eq!(outcome(header(), json!({}), 1).unwrap()["sub"], "ann");
        assert!(outcome(header(), json!({}), 2).is_err());
        for header in [
            json!({"alg": "none"}),
            json!({"alg": "HS256"}),
            json!({"alg": "EdDSA", "crit": ["x"]}),
            json!(1),
        ] {
            assert!(outcome(header, json!({}), 1).is_err());
        }
        for (name, value) in [
            ("iss", json!("others")),
            ("aud", json!("other")),
            ("aud", json!(null)),
            ("exp", json!(1000)),
            ("exp", json!(null)),
            ("nbf", json!(2000)),
            ("sub", json!("")),
        ] {
            assert!(outcome(header(), json!({name: value}), 1).is_err(), "{name}");
        }
    }
}

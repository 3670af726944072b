//! Finding out who has signed a request.

use std::cell::RefCell;
use std::sync::Arc;

use axum::http::header::AUTHORIZATION;
use axum::http::request::Parts;
use s3s::S3Result;

use crate::origin::Origin;
use crate::policy::Name;
use crate::service::{Caller, Guest, Permit, Proof, Roll, Service};

/// The header, parameter or field that has the token of temporary keys.
pub const SESSION_TOKEN: &str = "x-amz-security-token";

/// Gives the secret of an access key.
pub struct Keyring<'a>(pub &'a dyn Fn(&str) -> S3Result<String>);

impl Keyring<'_> {
    pub fn secret_key(&self, access_key: &str) -> S3Result<String> {
        self.0(access_key)
    }
}

/// A request is anonymous if `verify` passes it without asking for a secret. The owner's needs no catalog.
pub async fn identify<T>(
    head: &Parts,
    service: &Service,
    token: Option<&str>,
    verify: impl Fn(&Keyring) -> S3Result<T>,
) -> S3Result<(Caller, T)> {
    // There is no proof if the access key is unknown.
    let attempt = |roll: &Roll| {
        let proof = RefCell::new(Some(Proof::Nothing));
        let outcome = verify(&Keyring(&|access_key| {
            proof.replace(None);
            let (secret, shown) = service.access.secret_of(roll, access_key, token)?;
            proof.replace(Some(shown));
            Ok(secret)
        }));
        (proof.into_inner(), outcome)
    };
    let last = service.users.last_roll();
    let (caller, verified) = match attempt(&last) {
        (Some(Proof::OwnerKeys), outcome) => (Caller::new(Proof::OwnerKeys, None)?, outcome?),
        (Some(Proof::Nothing), outcome) => {
            let (unsigned, _turn) = (outcome?, service.places.turn_to_look_up().await?);
            return Ok((service.access.caller(Proof::Nothing).await?, unsigned));
        }
        first => {
            // Who was a user a moment ago does not queue with the strangers.
            let _turn = if first.1.is_ok() { None } else { Some(service.places.turn_to_look_up().await?) };
            let roll = service.users.roll().await?;
            let (proof, outcome) = if Arc::ptr_eq(&roll, &last) { first } else { attempt(&roll) };
            let verified = outcome?;
            (Caller::new(proof.unwrap_or(Proof::Nothing), Some(roll))?, verified)
        }
    };
    head.extensions.get().into_iter().for_each(Guest::recognise);
    Ok((caller, verified))
}

/// That of a request which is signed in a form, or else in its head.
pub fn permit_of(head: &Parts, service: &Service, caller: Caller, is_form: bool, is_v4: bool) -> Arc<Permit> {
    let mut origin = Origin::of(&head.headers, &head.extensions, &service.config).context(&head.headers);
    if !caller.is_stranger() {
        let place = match head.headers.contains_key(AUTHORIZATION) {
            _ if is_form => "POST",
            true => "REST-HEADER",
            false => "REST-QUERY-STRING",
        };
        origin.set(Name::AuthType, place);
        origin.set(Name::SignatureVersion, if is_v4 { "AWS4-HMAC-SHA256" } else { "AWS" });
    }
    Arc::new(Permit::new(service.access.clone(), caller, origin))
}

//! Finding out whose keys a request has shown.

use super::access::Access;
use super::caller::{Caller, Proof};
use super::roll::{PUBLIC, Roll, no_such};
use crate::config::Token;
use crate::service::{Result, ServiceError};

impl Access {
    /// The secret of an access key, and what knowing it would prove.
    pub fn secret_of(&self, roll: &Roll, access_key: &str, token: Option<&str>) -> Result<(String, Proof)> {
        let config = self.users.config();
        if let (Some(owners), Some(secret)) = (&config.s3_access_key, &config.s3_secret_key)
            && owners.matches(access_key)
        {
            return Ok((secret.clone().reveal(), Proof::OwnerKeys));
        }
        if let Some((secret, serial)) = roll.holder_of(access_key).and_then(|user| user.key(access_key)) {
            return Ok((secret.into(), Proof::Key { access_key: access_key.into(), serial }));
        }
        let session = self.session(access_key, token.ok_or(ServiceError::UnknownKeys)?)?;
        Ok((session.secret_key.clone(), Proof::Session(session)))
    }

    /// Of keys that are sent as they are: `ACCESS:SECRET`, with `:TOKEN` after temporary ones.
    pub fn proof_by(&self, roll: &Roll, access_key: &str, rest: &str) -> Result<Proof> {
        let token = rest.rsplit_once(':').map(|(_, token)| token);
        let (secret, proof) = self.secret_of(roll, access_key, token)?;
        let offered = match proof {
            Proof::Session(_) => rest.rsplit_once(':').map_or("", |(secret, _)| secret),
            _ => rest,
        };
        Token::new(&secret).matches(offered).then_some(proof).ok_or(ServiceError::UnknownKeys)
    }

    /// With the rights that hold now, unless the keys are gone.
    pub async fn caller(&self, proof: Proof) -> Result<Caller> {
        let roll = if proof.is_fixed() { None } else { Some(self.users.roll().await?) };
        Caller::new(proof, roll)
    }

    /// Someone who has not asked: a user, the `owner`, or the `public`.
    pub(super) async fn supposed_caller(&self, name: &str) -> Result<Caller> {
        let roll = self.users.roll().await?;
        let proof =
            match (name, roll.pages.user(name).and_then(|user| Some((user.keys.clone()?.0, user.serial)))) {
                (PUBLIC | "anonymous", _) => Proof::Nothing,
                ("owner", _) => Proof::OwnerKeys,
                (_, Some((access_key, serial))) => Proof::Key { access_key, serial },
                (_, None) => return Err(no_such("user", name, "users")),
            };
        Caller::new(proof, Some(roll))
    }
}

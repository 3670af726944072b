//! The canned ACLs: by their names in a header, and as the grants of a document.

use std::collections::BTreeSet;

use s3s::dto::{AccessControlPolicy, Grant, Grantee, Permission, Type};
use s3s::xml::{Deserialize, Deserializer};
use s3s::{S3Result, s3_error};

use super::Exchange;
use crate::attributes::Acl;
use crate::s3::OWNER;

const ALL_USERS: &str = "http://acs.amazonaws.com/groups/global/AllUsers";
const SIGNED_USERS: &str = "http://acs.amazonaws.com/groups/global/AuthenticatedUsers";

/// A group, and its permission.
type Given = (&'static str, &'static str);

/// Each with what it gives others than the owner.
const CANNED: [(&str, Acl, &[Given]); 6] = [
    ("private", Acl::Private, &[]),
    ("public-read", Acl::PublicRead, &[(ALL_USERS, Permission::READ)]),
    (
        "public-read-write",
        Acl::PublicReadWrite,
        &[(ALL_USERS, Permission::READ), (ALL_USERS, Permission::WRITE)],
    ),
    ("authenticated-read", Acl::AuthenticatedRead, &[(SIGNED_USERS, Permission::READ)]),
    ("bucket-owner-read", Acl::Private, &[]),
    ("bucket-owner-full-control", Acl::Private, &[]),
];

pub fn in_header(exchange: &Exchange) -> S3Result<Acl> {
    header_of(exchange).map_or(Ok(Acl::Private), |name| named(&name))
}

/// In the header, or in the document of an operation that sets an ACL.
pub fn asked_by(exchange: &Exchange) -> S3Result<Acl> {
    named(&name_asked_by(exchange)?)
}

pub fn name_asked_by(exchange: &Exchange) -> S3Result<String> {
    let document =
        Some(exchange.document()).filter(|xml| !xml.is_empty() && exchange.query.get("acl").is_some());
    match (header_of(exchange), document) {
        (Some(_), Some(_)) => {
            Err(s3_error!(UnexpectedContent, "give an ACL in a header or in the body, not in both"))
        }
        (name, None) => Ok(name.unwrap_or_else(|| "private".into())),
        (None, Some(document)) => name_of_grants(document).map(Into::into),
    }
}

fn header_of(exchange: &Exchange) -> Option<String> {
    exchange.header("x-amz-acl").filter(|name| !name.is_empty())
}

fn named(name: &str) -> S3Result<Acl> {
    let known = CANNED.iter().find(|(own, ..)| *own == name).map(|(_, acl, _)| *acl);
    known.ok_or_else(|| {
        s3_error!(InvalidArgument, "an ACL is one of {}", CANNED.map(|(name, ..)| name).join(", "))
    })
}

fn name_of_grants(document: &[u8]) -> S3Result<&'static str> {
    let policy = AccessControlPolicy::deserialize(&mut Deserializer::new(document));
    let grants = policy
        .map_err(|_| s3_error!(MalformedACLError, "the body is not an ACL"))?
        .grants
        .unwrap_or_default();
    let others = grants
        .iter()
        .filter(|grant| grant.grantee.as_ref().is_none_or(|whom| whom.id.as_deref() != Some(OWNER)));
    let given = BTreeSet::from_iter(others.map(|Grant { grantee, permission }| {
        let group = grantee.as_ref().and_then(|grantee| grantee.uri.as_deref());
        (group.unwrap_or_default(), permission.as_ref().map_or("", Permission::as_str))
    }));
    let canned = CANNED.iter().find(|(.., own)| given.iter().eq(own.iter())).map(|(name, ..)| *name);
    canned.ok_or_else(|| {
        s3_error!(NotImplemented, "only the canned ACLs are supported; give other rights with a policy")
    })
}

pub fn grants_of(acl: Acl) -> Vec<Grant> {
    let grant = |kind, id: Option<&str>, uri: Option<&str>, permission| Grant {
        grantee: Some(Grantee {
            type_: Type::from_static(kind),
            id: id.map(Into::into),
            display_name: id.map(Into::into),
            email_address: None,
            uri: uri.map(Into::into),
        }),
        permission: Some(Permission::from_static(permission)),
    };
    let given = CANNED.iter().find(|(_, own, _)| *own == acl).into_iter().flat_map(|(.., given)| *given);
    let of_groups = given.map(|&(group, permission)| grant(Type::GROUP, None, Some(group), permission));
    of_groups.chain([grant(Type::CANONICAL_USER, Some(OWNER), None, Permission::FULL_CONTROL)]).collect()
}

//! The actions that each route needs. One that is not listed here is for those who manage the store.

use axum::http::request::Parts;
use axum::http::{HeaderMap, Method};

use super::object_in;
use crate::catalog::Which;
use crate::conditions::joined;
use crate::id::MessageId;
use crate::policy::Action::*;
use crate::policy::{Name, Value};
use crate::service::Need;

/// What a request is about.
pub enum Matter {
    /// The status, or messages outside buckets. Without an API token, these are open to anybody.
    Common(Need),
    InBucket(Vec<Need>),
    Administration(Vec<Need>),
}

const ON_MESSAGE: &str = "/v1/messages/{id}";

pub fn matter_of(head: &Parts, route: &str) -> Matter {
    let parameter = |wanted: &str| {
        let mut all = form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes());
        all.find(|(name, _)| name == wanted).map(|(_, value)| value.into_owned())
    };
    let (is_read, common) = (head.method.is_safe(), || Matter::Common(Need::on_store(ManageMessages)));
    if let Some(rest) = route.strip_prefix(ON_MESSAGE) {
        let id = object_in(head.uri.path());
        let Some((bucket, key)) = id.as_ref().and_then(MessageId::as_object) else { return common() };
        // The route refuses one that it cannot read, or that comes twice.
        let version = parameter("version").map_or(Which::Current, |text| text.parse().unwrap_or(Which::Null));
        return Matter::InBucket(on_object(&head.method, rest, &head.headers, bucket, key, version));
    }
    let administration = |action| Matter::Administration(vec![Need::on_store(action)]);
    match route.split('/').collect::<Vec<_>>()[..] {
        ["", "v1", "status"] => Matter::Common(Need::on_store(ServerInfo)),
        ["", "v1", "messages"] => {
            let prefix =
                parameter("prefix").filter(|_| is_read).and_then(|prefix| prefix.parse::<MessageId>().ok());
            let Some((bucket, prefix)) = prefix.as_ref().and_then(MessageId::as_object) else {
                return common();
            };
            let has_versions =
                ["versions", "in_trouble"].iter().any(|name| parameter(name).is_some_and(|is| is != "false"));
            let limit = parameter("limit").and_then(|limit| limit.parse().ok()).unwrap_or(100);
            let need = Need::to_list(ListBucket.on_version(has_versions), bucket, prefix);
            Matter::InBucket(vec![need.with(Name::MaxKeys, Value::Number(limit))])
        }
        ["", "v1", "admin", "buckets"] => {
            Matter::Administration(vec![Need::on_store(ListAllMyBuckets).unless_denied()])
        }
        // What they need depends on their bodies, so they ask for themselves.
        ["", "v1", "admin", "buckets", "{bucket}"] => Matter::Administration(Vec::new()),
        ["", "v1", "admin", "users" | "groups" | "policies" | "rulings", ..] => administration(ManageUsers),
        ["", "v1", "admin", "devices" | "tasks" | "events"] if is_read => administration(ServerInfo),
        ["", "v1", "admin", "messages", "{id}", "repair" | "audit"] => administration(Heal),
        _ => administration(ManageStore),
    }
}

/// `rest` is what follows the id in the route.
fn on_object(
    method: &Method,
    rest: &str,
    headers: &HeaderMap,
    bucket: &str,
    key: &str,
    version: Which,
) -> Vec<Need> {
    let need = |action| Need::on_object(action, bucket, key, version);
    let guards = [(Name::IfMatch, "if-match"), (Name::IfNoneMatch, "if-none-match")];
    let guards = || guards.into_iter().filter_map(|(name, header)| Some((name, joined(headers, header)?)));
    let mut needs = match (method.as_str(), rest) {
        ("GET" | "HEAD", "/versions") => return vec![Need::to_list(ListBucketVersions, bucket, key)],
        (
            "GET" | "HEAD",
            "" | "/info" | "/salvage" | "/symbols/{index}" | "/codewords/{codeword}/positions/{position}",
        ) => {
            return vec![need(GetObject)];
        }
        ("PUT", "") => {
            let write = need(PutObject).with(Name::CreatesObject, true);
            let write = guards().fold(write, |write, (name, tags)| write.with(name, &*tags));
            [write].into_iter().chain(key.is_empty().then(|| Need::on_bucket(CreateBucket, bucket))).collect()
        }
        ("DELETE", "") if key.is_empty() => vec![Need::on_bucket(DeleteBucket, bucket)],
        ("DELETE", "") => vec![need(DeleteObject)],
        _ => vec![Need::on_store(ManageStore)],
    };
    // A condition on the ETag would let someone test guesses at an object's bytes.
    needs.extend(guards().any(|(_, tags)| tags.trim() != "*").then(|| need(GetObject)));
    needs
}

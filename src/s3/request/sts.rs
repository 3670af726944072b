//! Amazon's Security Token Service, which gives temporary keys. As MinIO does, it answers a `POST` to the port's root.

use std::collections::BTreeMap;
use std::time::SystemTime;

use axum::body::Body;
use axum::http::header::{AUTHORIZATION, CACHE_CONTROL, CONTENT_TYPE};
use axum::http::request::Parts;
use axum::http::{HeaderValue, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use quick_xml::escape::escape;
use ring::digest;
use s3s::{S3Result, s3_error};

use super::caller::{SESSION_TOKEN, identify, permit_of};
use super::query::Query;
use super::signature::Unverified;
use super::{PAYLOAD_HASH, Visit};
use crate::conditions::joined;
use crate::policy::Action;
use crate::s3::OWNER;
use crate::s3::answer::ErrorCode;
use crate::s3::error::custom;
use crate::service::{Caller, Need, Service, ServiceError, SessionTerms, TemporaryKeys};

/// Anyone may send it. An identity token has a few thousand.
const MAX_BODY_BYTES: usize = 32 << 10;

const DEFAULT_SECONDS: u64 = 3600;
const NAMESPACE: &str = "https://sts.amazonaws.com/doc/2011-06-15/";

/// Any other could be meant to narrow the keys. There are no roles, so those that name one change nothing.
const PARAMETERS: [&str; 8] = [
    "Action",
    "Version",
    "DurationSeconds",
    "Policy",
    "WebIdentityToken",
    "RoleArn",
    "RoleSessionName",
    "ExternalId",
];

type Parameters = BTreeMap<String, String>;

pub fn is_for_sts(head: &Parts, visit: &Visit) -> bool {
    head.method == Method::POST && head.uri.path() == "/" && visit.bucket.is_none()
}

pub async fn answer(request: (Parts, Body), visit: &Visit, service: &Service) -> Response {
    let id = format!("<RequestId>{}</RequestId>", visit.request_id);
    let headers = [(CONTENT_TYPE, "text/xml"), (CACHE_CONTROL, "no-store")];
    match carry_out(request, visit, service).await {
        Ok((action, result)) => {
            let content =
                format!("<{action}Result>{result}</{action}Result><ResponseMetadata>{id}</ResponseMetadata>");
            (headers, format!(r#"<{action}Response xmlns="{NAMESPACE}">{content}</{action}Response>"#))
                .into_response()
        }
        Err(error) => {
            let (code, status) =
                (error.code().as_str(), error.status_code().unwrap_or(StatusCode::BAD_REQUEST));
            let fault = if status.is_server_error() { "Receiver" } else { "Sender" };
            let fields =
                elements([("Type", fault), ("Code", code), ("Message", error.message().unwrap_or(code))]);
            let xml =
                format!(r#"<ErrorResponse xmlns="{NAMESPACE}"><Error>{fields}</Error>{id}</ErrorResponse>"#);
            (status, axum::Extension(ErrorCode(code.into())), headers, xml).into_response()
        }
    }
}

/// Returns the action, and the content of its result.
async fn carry_out(
    (head, body): (Parts, Body),
    visit: &Visit,
    service: &Service,
) -> S3Result<(&'static str, String)> {
    let patience = service.config.idle_timeout;
    let body = tokio::time::timeout(patience, axum::body::to_bytes(body, MAX_BODY_BYTES)).await;
    let body = body.map_err(|_| ServiceError::Stalled(patience))?;
    let body = body.map_err(|_| s3_error!(InvalidRequest, "the body must be a form of up to 32 KiB"))?;
    let query = Query::parse(&head.uri)?;
    let mut parameters = Parameters::new();
    let in_query = query.proper().map(|(name, value)| (name.into(), value.into()));
    for (name, value) in in_query.chain(form_urlencoded::parse(&body).into_owned()) {
        if !PARAMETERS.contains(&name.as_str()) || parameters.contains_key(&name) {
            return Err(invalid(&format!("the parameter {name:.40?} is not supported, or comes twice")));
        }
        parameters.insert(name, value);
    }
    let known = ["AssumeRole", "AssumeRoleWithWebIdentity", "GetSessionToken", "GetCallerIdentity"];
    let action =
        known.into_iter().find(|known| parameters.get("Action").is_some_and(|action| action == known));
    let unknown =
        || custom(StatusCode::BAD_REQUEST, "InvalidAction", &format!("the actions are {}", known.join(", ")));
    let action = action.ok_or_else(unknown)?;
    visit.operation.get_or_init(|| action.into());
    if action == "AssumeRoleWithWebIdentity" {
        return Ok((action, federate(&parameters, visit, service).await?));
    }
    let caller = signer(&head, &query, &body, service).await?;
    let (name, _place) = (caller.name().into_owned(), service.places.take(false)?);
    visit.note_user(&name);
    if action == "GetCallerIdentity" {
        let arn = format!("arn:aws:iam::{OWNER}:user/{name}");
        return Ok((action, elements([("UserId", &name), ("Account", OWNER), ("Arn", &arn)])));
    }
    let permit = permit_of(&head, service, caller, false, true);
    permit.demand(Need::on_store(Action::AssumeRole).unless_denied()).await?;
    Ok((action, credentials(&service.access.delegate(&permit.caller(), terms_in(&parameters)?)?, visit)))
}

/// Only Signature V4 in a header covers the body, and with it the session's policy.
async fn signer(head: &Parts, query: &Query, body: &[u8], service: &Service) -> S3Result<Caller> {
    let (mut headers, now) = (head.headers.clone(), SystemTime::now());
    let hash = hex::encode(digest::digest(&digest::SHA256, body));
    headers.insert(PAYLOAD_HASH, HeaderValue::try_from(hash).expect("hex fits in a header"));
    let (caller, chain) = identify(head, service, joined(&headers, SESSION_TOKEN).as_deref(), |keys| {
        Unverified { head, query, headers: &headers, hosted_bucket: None, keys, now, service: "sts" }.verify()
    })
    .await?;
    match chain.is_some() && head.headers.contains_key(AUTHORIZATION) {
        true => Ok(caller),
        false => Err(s3_error!(AccessDenied, "the request must be signed in its header, with Signature V4")),
    }
}

async fn federate(parameters: &Parameters, visit: &Visit, service: &Service) -> S3Result<String> {
    let (_place, terms) = (service.places.take(true)?, terms_in(parameters)?);
    let provider = service.access.provider.as_ref();
    let provider =
        provider.ok_or_else(|| invalid("this server has no provider; set oidc_issuer and oidc_client_id"))?;
    let token = parameters.get("WebIdentityToken").ok_or_else(|| invalid("WebIdentityToken is missing"))?;
    let identity = provider.identify(token).await?;
    let subject =
        elements([("SubjectFromWebIdentityToken", identity.claims.sub.as_deref().unwrap_or_default())]);
    Ok(credentials(&service.access.federate(identity, terms).await?, visit) + &subject)
}

fn terms_in(parameters: &Parameters) -> S3Result<SessionTerms> {
    let seconds = parameters.get("DurationSeconds").map_or(Ok(DEFAULT_SECONDS), |seconds| seconds.parse());
    let seconds = seconds.map_err(|_| invalid("DurationSeconds must be a whole number"))?;
    SessionTerms::new(seconds, parameters.get("Policy").filter(|text| !text.is_empty()).cloned()).map_err(
        |cause| {
            custom(
                StatusCode::BAD_REQUEST,
                "MalformedPolicyDocument",
                &format!("the policy is not valid: {cause}"),
            )
        },
    )
}

fn credentials(keys: &TemporaryKeys, visit: &Visit) -> String {
    let TemporaryKeys { access_key, secret_key, token, expires, name } = keys;
    visit.note_user(name);
    visit.note_detail("Expiration", expires.clone());
    let keys = elements([
        ("AccessKeyId", access_key),
        ("SecretAccessKey", secret_key),
        ("SessionToken", token),
        ("Expiration", expires),
    ]);
    let user =
        elements([("Arn", &format!("arn:aws:sts::{OWNER}:assumed-role/{name}")), ("AssumedRoleId", name)]);
    format!("<Credentials>{keys}</Credentials><AssumedRoleUser>{user}</AssumedRoleUser>")
}

fn elements<const COUNT: usize>(fields: [(&str, &str); COUNT]) -> String {
    let text = |text: &str| escape(text.replace(char::is_control, " ")).into_owned();
    fields.map(|(name, value)| format!("<{name}>{}</{name}>", text(value))).concat()
}

fn invalid(message: &str) -> s3s::S3Error {
    custom(StatusCode::BAD_REQUEST, "InvalidParameterValue", message)
}

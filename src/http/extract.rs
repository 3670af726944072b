//! Extractors whose rejections are problems that name the parameter.

use std::fmt::Display;
use std::sync::Arc;

use axum::extract::{FromRequest, FromRequestParts, Path, Request};
use axum::http::request::Parts;
use bytesize::ByteSize;
use futures_util::StreamExt;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::access::Rights;
use super::observe::Fields;
use super::{App, Problem};
use crate::id::MessageId;
use crate::service::{ServiceError, blocking};

/// The query string.
pub struct Params<T>(pub T);

/// For routes that take no parameters, since an unknown one is an error.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NoParams {}

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Params<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        let pairs = form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes());
        let parsed = serde_path_to_error::deserialize(serde_urlencoded::Deserializer::new(pairs));
        parsed.map(Self).map_err(|error| explain("parameter", &error))
    }
}

/// A JSON object, whatever content type the request claims: `curl -d` claims a form. If it is `OPTIONAL`, no body
/// counts as `{}`.
pub struct JsonBody<T, const OPTIONAL: bool = false>(pub T);

impl<T: DeserializeOwned + Send + 'static, const OPTIONAL: bool> FromRequest<Arc<App>>
    for JsonBody<T, OPTIONAL>
{
    type Rejection = Problem;

    async fn from_request(request: Request, app: &Arc<App>) -> Result<Self, Problem> {
        let (limit, patience) = (app.service.config.max_json_size, app.service.config.idle_timeout);
        let fields = request.extensions().get::<Fields>().cloned();
        let permit = request.extensions().get::<Rights>().and_then(|rights| rights.permit.clone());
        let (mut frames, mut bytes) = (request.into_body().into_data_stream(), Vec::new());
        while let Some(frame) = tokio::time::timeout(patience, frames.next())
            .await
            .map_err(|_| ServiceError::Stalled(patience))?
        {
            bytes.extend_from_slice(&frame.map_err(|error| ServiceError::Interrupted(error.to_string()))?);
            if bytes.len() as u64 > limit {
                return Err(ServiceError::TooLarge(format!(
                    "the body is larger than max_json_size, which is {}",
                    ByteSize(limit)
                ))
                .into());
            }
        }
        // The client may have taken its time.
        if let Some(permit) = permit {
            permit.confirm().await?;
        }
        if OPTIONAL && matches!(bytes.trim_ascii(), b"" | b"null") {
            bytes = b"{}".into();
        }
        blocking(move || parse_object(&bytes, fields)).await?.map(Self)
    }
}

fn parse_object<T: DeserializeOwned>(bytes: &[u8], fields: Option<Fields>) -> Result<T, Problem> {
    let text = encoding_rs::UTF_8.decode(bytes).0;
    if !text.trim_start().starts_with('{') {
        return Err(Problem::invalid(
            "the body must be a JSON object, such as {\"field\": value}; in a shell, put it in single quotes",
        ));
    }
    let mut json = serde_json::Deserializer::from_str(&text);
    let value = serde_path_to_error::deserialize(&mut json).map_err(|error| explain("field", &error))?;
    json.end().map_err(|error| Problem::invalid(format!("the body is not valid JSON: {error}")))?;
    if let Some(Fields(fields)) = fields {
        fields.get_or_init(|| serde_json::from_str(&text).unwrap_or_default());
    }
    Ok(value)
}

fn explain(noun: &str, error: &serde_path_to_error::Error<impl Display>) -> Problem {
    const NOT_A_COUNT: [&str; 5] =
        ["invalid digit", "number too large", "cannot parse integer", "expected usize", "expected u64"];
    let (name, cause) = (error.path().to_string(), error.inner().to_string());
    Problem::invalid(if cause.starts_with("unknown field") || cause.starts_with("duplicate field") {
        cause.replace("field", noun)
    } else if NOT_A_COUNT.iter().any(|sign| cause.contains(sign)) {
        not_a_count(&format!("{noun} {name}"))
    } else if ["?", "."].contains(&name.as_str()) {
        format!("the body is not valid JSON: {cause}")
    } else {
        format!("{noun} {name}: {cause}")
    })
}

fn not_a_count(name: &str) -> String {
    format!("{name} must be a whole number, 0 or more and below 2^64")
}

/// The variables of a route's path.
pub struct Route(Vec<(String, String)>);

impl<S: Send + Sync> FromRequestParts<S> for Route {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        let variables = Path::from_request_parts(parts, state).await;
        variables
            .map(|Path(variables)| Self(variables))
            .map_err(|_| Problem::invalid("the path must be percent-encoded UTF-8"))
    }
}

impl Route {
    pub fn text(&self, name: &str) -> &str {
        self.0.iter().find(|(known, _)| known == name).map_or("", |(_, value)| value)
    }

    pub fn id(&self) -> Result<MessageId, Problem> {
        self.text("id").parse().map_err(Problem::invalid)
    }

    pub fn number(&self, name: &str) -> Result<u64, Problem> {
        self.text(name).parse().map_err(|_| Problem::invalid(not_a_count(name)))
    }
}

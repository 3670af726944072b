//! The OpenAPI description: what the handlers declare, plus what is true of all of them.

use std::borrow::Cow;
use std::collections::BTreeMap;

use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use bytes::Bytes;
use utoipa::openapi::path::{Operation, Parameter, ParameterBuilder, ParameterIn};
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityRequirement, SecurityScheme};
use utoipa::openapi::{
    Content, KnownFormat, ObjectBuilder, Ref, RefOr, Required, ResponseBuilder, Schema, SchemaFormat, Type,
};
use utoipa::{IntoParams, OpenApi, PartialSchema, ToSchema};

use super::problem::CONTENT_TYPE_PROBLEM;
use super::{ProblemBody, State};
use crate::code::Side;
use crate::code::decode::TraceLine;
use crate::id::MessageId;

#[derive(OpenApi)]
#[openapi(
    info(
        title = "Tannery",
        description = "Stores messages as expander codewords, and reads any one symbol correctly from a small part of a damaged codeword."
    ),
    components(schemas(ProblemBody, TraceLine, Side))
)]
struct Base;

pub async fn serve(app: State) -> impl IntoResponse {
    ([(CONTENT_TYPE, "application/json")], app.openapi.clone())
}

/// Adds the errors and the tokens, and renders the JSON.
pub fn complete(routes: utoipa::openapi::OpenApi) -> Bytes {
    let mut description = Base::openapi().merge_from(routes);
    description.info.contact = None;
    for scheme in ["api_token", "admin_token"] {
        let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
        description.components.get_or_insert_default().add_security_scheme(scheme, bearer);
    }
    for (path, item) in &mut description.paths.paths {
        let operations = [&mut item.get, &mut item.head, &mut item.put, &mut item.post, &mut item.delete];
        operations.into_iter().flatten().for_each(|operation| add_common_parts(path, operation));
    }
    description.components.iter_mut().for_each(|components| add_examples(&mut components.schemas));
    description.to_json().unwrap_or_default().into()
}

/// The examples are filed under the names of their schemas.
fn add_examples(schemas: &mut BTreeMap<String, RefOr<Schema>>) {
    let examples: BTreeMap<String, serde_json::Value> =
        serde_json::from_str(include_str!("examples.json")).expect("the examples are a JSON object");
    for (name, example) in examples {
        match schemas.get_mut(&name) {
            Some(RefOr::T(Schema::Object(schema))) => schema.examples.push(example),
            Some(RefOr::T(Schema::AllOf(schema))) => schema.examples.push(example),
            _ => {}
        }
    }
}

fn add_common_parts(path: &str, operation: &mut Operation) {
    let needs = |scheme: &str| SecurityRequirement::new(scheme, [""; 0]);
    if path.starts_with("/v1/admin") {
        operation.security = Some(vec![needs("admin_token")]);
    } else if !super::access::is_open(path) {
        operation.security =
            Some(vec![SecurityRequirement::default(), needs("api_token"), needs("admin_token")]);
    }
    let errors =
        [("4XX", "The request cannot be served as it is"), ("5XX", "The server cannot serve it now")];
    for (status, meaning) in errors {
        let problem = Content::new(Some(Ref::from_schema_name(ProblemBody::name())));
        let response = ResponseBuilder::new().description(meaning).content(CONTENT_TYPE_PROBLEM, problem);
        operation.responses.responses.insert(status.into(), response.into());
    }
}

/// Raw bytes.
pub struct Binary;

impl PartialSchema for Binary {
    fn schema() -> RefOr<Schema> {
        ObjectBuilder::new()
            .schema_type(Type::String)
            .format(Some(SchemaFormat::KnownFormat(KnownFormat::Binary)))
            .into()
    }
}

impl ToSchema for Binary {
    fn name() -> Cow<'static, str> {
        "Binary".into()
    }
}

pub struct IdPath;

impl IntoParams for IdPath {
    fn into_params(_: impl Fn() -> Option<ParameterIn>) -> Vec<Parameter> {
        let schema = ObjectBuilder::new()
            .schema_type(Type::String)
            .pattern(Some(r"^[^\x00-\x1f\x7f-\x9f]+$"))
            .min_length(Some(1))
            .max_length(Some(MessageId::MAX_BYTES));
        let id = ParameterBuilder::new().name("id").parameter_in(ParameterIn::Path).required(Required::True);
        vec![
            id.description(Some(
                "Up to 1,024 bytes of UTF-8 without control characters, percent-encoded. Not `.` or `..`",
            ))
            .schema(Some(schema))
            .build(),
        ]
    }
}

pub struct ChangeHeaders;

impl IntoParams for ChangeHeaders {
    fn into_params(_: impl Fn() -> Option<ParameterIn>) -> Vec<Parameter> {
        vec![
            header("If-Match", "Only if the message has this ETag"),
            header("If-None-Match", "`*`: only if there is no such message"),
        ]
    }
}

pub struct ReadHeaders;

impl IntoParams for ReadHeaders {
    fn into_params(_: impl Fn() -> Option<ParameterIn>) -> Vec<Parameter> {
        vec![
            header("Range", "One range, such as `bytes=0-4095`, `bytes=4096-` or `bytes=-100`"),
            header("If-Range", "The whole message instead of the range, unless it has this ETag"),
            header("If-Match", "412 unless the message has this ETag"),
            header("If-None-Match", "304 if the message has this ETag"),
        ]
    }
}

fn header(name: &str, description: &str) -> Parameter {
    ParameterBuilder::new()
        .name(name)
        .parameter_in(ParameterIn::Header)
        .description(Some(description))
        .schema(Some(String::schema()))
        .build()
}

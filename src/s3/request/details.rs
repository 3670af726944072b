//! What the audit log says of a change besides its bucket and its key.

use s3s::xml::{SerializeContent, Serializer};
use s3s::{S3Request, S3Result};

use super::Exchange;

const HEADERS: [&str; 9] = [
    "x-amz-acl",
    "x-amz-bucket-object-lock-enabled",
    "x-amz-bypass-governance-retention",
    "x-amz-copy-source",
    "x-amz-object-lock-legal-hold",
    "x-amz-object-lock-mode",
    "x-amz-object-lock-retain-until-date",
    "x-amz-object-ownership",
    "x-amz-tagging",
];

const PARAMETERS: [&str; 3] = ["partNumber", "uploadId", "versionId"];

pub fn note_head(exchange: &Exchange) {
    let headers = HEADERS.into_iter().filter_map(|name| Some((name, exchange.header(name)?)));
    let parameters = PARAMETERS.into_iter().filter_map(|name| Some((name, exchange.query.get(name)?.into())));
    headers.chain(parameters).for_each(|(name, value)| exchange.visit.note_detail(name, value));
}

/// It is written anew from what was understood, so no padding can push that beyond the end of the line.
pub fn note_document<Input>(
    request: &S3Request<Input>,
    document: Option<&impl SerializeContent>,
) -> S3Result<()> {
    let mut xml = Vec::new();
    if document.is_some_and(|document| document.serialize_content(&mut Serializer::new(&mut xml)).is_ok()) {
        Exchange::of(&request.extensions).visit.note_detail("document", String::from_utf8_lossy(&xml).into());
    }
    Ok(())
}

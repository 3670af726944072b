//! Saying how a request would be decided.

use super::access::Access;
use super::buckets::Buckets;
use super::need::Need;
use super::permit::Permit;
use super::permit::Ruling;
use super::roll::PUBLIC;
use crate::catalog::Which;
use crate::policy::{Action, Context, Name};
use crate::service::{Result, ServiceError};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::Arc;
use utoipa::ToSchema;

/// A request that nobody has made.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Supposition {
    /// A user's name, or `owner`. Without one, the request is not signed.
    pub user: Option<String>,
    pub action: String,
    /// `BUCKET` or `BUCKET/KEY`. An action on the whole store has none.
    pub resource: Option<String>,
    /// The values of condition keys, such as `aws:SourceIp`.
    #[serde(default)]
    pub conditions: BTreeMap<String, String>,
}

impl Access {
    /// Decides it as a real one would be.
    pub async fn check(self: &Arc<Self>, supposition: Supposition) -> Result<Ruling> {
        let Supposition { user, action, resource, conditions } = supposition;
        let (action, resource) =
            (action.parse().map_err(ServiceError::Invalid)?, resource.unwrap_or_default());
        let mut details = Context::default();
        for (key, value) in &conditions {
            details.set_typed(key, value).map_err(ServiceError::Invalid)?;
        }
        let resource = resource.trim_start_matches("arn:aws:s3:::").trim_start_matches("s3://");
        let (bucket, key) = resource.split_once('/').unwrap_or((resource, ""));
        let need = match action {
            Action::ListAllMyBuckets => Need::on_store(action),
            Action::AssumeRole => Need::on_store(action).unless_denied(),
            _ if !action.name().starts_with("s3:") => Need::on_store(action),
            _ if Buckets::id(bucket).is_err() || action.is_on_objects() && key.is_empty() => {
                let wanted = if action.is_on_objects() { "BUCKET/KEY" } else { "a bucket's name" };
                return Err(ServiceError::Invalid(format!("the resource of {action} is {wanted}")));
            }
            _ if action.is_on_objects() => Need::on_object(action, bucket, key, Which::Current),
            _ if action.name().starts_with("s3:List") && !details.has(Name::Prefix) => {
                Need::to_list(action, bucket, key)
            }
            _ => Need::on_bucket(action, bucket),
        };
        let caller = self.supposed_caller(user.as_deref().unwrap_or(PUBLIC)).await?;
        Permit::new(self.clone(), caller, Context::default()).explain(&need.with_details(&details)).await
    }
}

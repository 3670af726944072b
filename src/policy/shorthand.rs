//! The policies that are always there: the owner's, those of the canned ACLs, and those that MinIO has by the same names.

use std::sync::{Arc, LazyLock};

use serde_json::{Value, json};

use super::{Holder, Policy};
use crate::attributes::Acl;

pub const BUILT_IN: [&str; 5] = ["consoleAdmin", "diagnostics", "readonly", "readwrite", "writeonly"];

/// The text and the meaning of a policy that needs no adding.
pub fn built_in(name: &str) -> Option<&'static (String, Arc<Policy>)> {
    static ALL: LazyLock<[(String, Arc<Policy>); 5]> = LazyLock::new(|| {
        BUILT_IN.map(|name| {
            let actions = match name {
                "consoleAdmin" => json!(["admin:*", "s3:*"]),
                "diagnostics" => json!(["admin:ServerInfo", "admin:Prometheus"]),
                "readonly" => json!(["s3:GetBucketLocation", "s3:GetObject"]),
                "readwrite" => json!(["s3:*"]),
                _ => json!(["s3:PutObject"]),
            };
            let statement = json!({"Effect": "Allow", "Action": actions, "Resource": "arn:aws:s3:::*"});
            let text = format!("{:#}", json!({"Version": "2012-10-17", "Statement": [statement]}));
            let policy = Policy::stored(&text, Holder::Identity, format!("the policy {name}"));
            (text, Arc::new(policy))
        })
    });
    BUILT_IN.iter().position(|own| *own == name).map(|index| &ALL[index])
}

pub fn of_owner() -> Arc<Policy> {
    let all = json!({"Effect": "Allow", "Action": "s3:*", "Resource": "*"});
    Arc::new(Policy::written_out(all, "the owner's rights".into()))
}

pub fn of_bucket_acl(acl: Acl) -> Option<&'static Policy> {
    static ALL: LazyLock<[Policy; 3]> = LazyLock::new(|| {
        let (list, write) = (
            json!(["s3:ListBucket"]),
            json!([
                "s3:PutObject",
                "s3:DeleteObject",
                "s3:AbortMultipartUpload",
                "s3:ListMultipartUploadParts"
            ]),
        );
        let mut share_own = to_anybody(json!(["s3:PutObjectAcl"]));
        share_own["Condition"] = json!({"Bool": {"tannery:new-object": true}});
        [
            to_anybody(list.clone()),
            json!([to_anybody(list.clone()), to_anybody(write), share_own]),
            to_the_signed(list),
        ]
        .map(|statements| Policy::written_out(statements, "the bucket's ACL".into()))
    });
    among(&ALL, acl)
}

/// It reaches only an object's current version.
pub fn of_object_acl(acl: Acl) -> Option<&'static Policy> {
    static ALL: LazyLock<[Policy; 3]> = LazyLock::new(|| {
        [to_anybody, to_anybody, to_the_signed]
            .map(|to_whom| Policy::written_out(to_whom(json!("s3:GetObject")), "the object's ACL".into()))
    });
    among(&ALL, acl)
}

fn among([read, read_write, signed_read]: &[Policy; 3], acl: Acl) -> Option<&Policy> {
    match acl {
        Acl::Private => None,
        Acl::PublicRead => Some(read),
        Acl::PublicReadWrite => Some(read_write),
        Acl::AuthenticatedRead => Some(signed_read),
    }
}

fn to_anybody(actions: Value) -> Value {
    json!({"Effect": "Allow", "Principal": "*", "Action": actions, "Resource": "*"})
}

fn to_the_signed(actions: Value) -> Value {
    let mut statement = to_anybody(actions);
    statement["Condition"] = json!({"StringNotEquals": {"aws:PrincipalType": "Anonymous"}});
    statement
}

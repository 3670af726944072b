//! `buckets`: what each holds, and its versioning and quota.

use bytesize::ByteSize;
use reqwest::Method;

use super::client::{Client, Reply};
use super::output::{Output, grouped, say, table};
use crate::attributes::Versioning;
use crate::service::{BucketChange, BucketInfo, BucketPage, Buckets};

#[derive(Debug, clap::Args)]
#[command(after_help = "Policies, ACLs, locks, lifecycle rules and CORS are set with an S3 client.

Examples:
  tannery buckets
  tannery buckets set backups --versioning enabled --quota 2TiB")]
pub struct BucketsArgs {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Make a bucket, or change it
    Set {
        /// The bucket's name
        name: String,
        /// Whether it keeps what is replaced or deleted
        #[arg(long, value_enum)]
        versioning: Option<Versioning>,
        /// The most that its objects, old versions and unfinished uploads may take, or 0 for no limit
        #[arg(long, value_name = "SIZE")]
        quota: Option<ByteSize>,
    },
}

pub fn run(client: &Client, args: BucketsArgs, output: Output) -> anyhow::Result<()> {
    if let Some(Action::Set { name, versioning, quota }) = args.action {
        Buckets::id(&name)?;
        let change = BucketChange { versioning, quota: quota.map(|quota| quota.0) };
        let request = client.request(Method::PUT, &["v1", "admin", "buckets", &name]).json(&change);
        let Reply::<BucketInfo> { body, json } = client.call(request)?;
        return output.show(&json, || show(&[body]));
    }
    let mut all = BucketPage { buckets: Vec::new(), next: Some(String::new()) };
    while let Some(after) = all.next.take() {
        let request = client.request(Method::GET, &["v1", "admin", "buckets"]).query(&[("after", after)]);
        let page: BucketPage = client.call(request)?.body;
        all.buckets.extend(page.buckets);
        all.next = page.next;
    }
    output.show(&serde_json::to_string(&all)?, || match all.buckets.is_empty() {
        true => say!("There are no buckets. `tannery buckets set NAME` makes one."),
        false => show(&all.buckets),
    })
}

fn show(buckets: &[BucketInfo]) -> std::io::Result<()> {
    let row = |bucket: &BucketInfo| {
        let lock =
            if bucket.object_lock { bucket.default_retention.as_deref().unwrap_or("on") } else { "off" };
        [
            bucket.name.clone(),
            grouped(bucket.objects).to_string(),
            ByteSize(bucket.bytes).to_string(),
            bucket.quota.map_or("-".into(), |quota| ByteSize(quota).to_string()),
            format!("{:?}", bucket.versioning).to_lowercase(),
            lock.into(),
            if bucket.public.is_empty() { "no".into() } else { bucket.public.join("; ") },
        ]
    };
    table(
        ["BUCKET", ">OBJECTS", ">SIZE", ">QUOTA", "VERSIONING", "LOCK", "PUBLIC"],
        &Vec::from_iter(buckets.iter().map(row)),
    )
}

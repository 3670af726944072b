//! `policies` and `groups`: rights in Amazon's language, and who has them.

use std::path::{Path, PathBuf};

use anyhow::Context;
use reqwest::Method;

use super::client::{Client, Reply};
use super::exit::{Exit, Failure};
use super::output::{Output, say, table};
use super::users::{read_text, segment};
use crate::service::{
    Attachment, GroupChange, GroupInfo, GroupList, PolicyInfo, PolicyList, PolicyText, Ruling, Supposition,
};

#[derive(Debug, clap::Args)]
#[command(after_help = "A bucket's own policy is set with an S3 client.

Examples:
  tannery policies add logs logs.json
  tannery policies attach logs --user backup --group analysts
  tannery policies attach consoleAdmin --user ann
  tannery policies check --user backup s3:DeleteObject logs/monday --condition aws:SourceIp=10.0.0.7")]
pub struct PoliciesArgs {
    #[command(subcommand)]
    action: Option<PolicyAction>,
}

#[derive(Debug, clap::Subcommand)]
enum PolicyAction {
    /// List the policies, and who has each
    #[command(alias = "ls")]
    List,
    /// Add a policy, or replace it for all who have it
    Add {
        /// Up to 64 letters, digits and -_.@
        name: String,
        /// Its JSON, or - for standard input
        file: PathBuf,
    },
    /// Print a policy
    Show {
        /// The policy
        name: String,
    },
    /// Give a policy to users or groups
    Attach(Holders),
    /// Take it from them
    Detach(Holders),
    /// Remove a policy that nobody has
    #[command(alias = "rm")]
    Remove {
        /// The policy
        name: String,
    },
    /// Say why a request would be allowed or denied; it exits with 5 if it would be denied
    Check {
        /// A user, or owner; without one, the request is not signed
        #[arg(long)]
        user: Option<String>,
        /// Such as s3:GetObject
        action: String,
        /// What it is for; in a listing, the key is the prefix
        #[arg(value_name = "BUCKET[/KEY]")]
        resource: Option<String>,
        /// The value of a condition key; it may be given several times
        #[arg(long = "condition", value_name = "KEY=VALUE", value_parser = key_and_value)]
        conditions: Vec<(String, String)>,
    },
}

#[derive(Debug, clap::Args)]
struct Holders {
    /// The policy
    name: String,
    #[command(flatten)]
    whom: Attachment,
}

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  tannery groups add analysts ann kim
  tannery policies attach readonly --group analysts
  tannery groups remove analysts kim")]
pub struct GroupsArgs {
    #[command(subcommand)]
    action: Option<GroupAction>,
}

#[derive(Debug, clap::Subcommand)]
enum GroupAction {
    /// List the groups, with their users and policies
    #[command(alias = "ls")]
    List,
    /// Make a group, or add users to it
    Add(Members),
    /// Take users out of a group, or without any, remove the group
    #[command(alias = "rm")]
    Remove(Members),
}

#[derive(Debug, clap::Args)]
struct Members {
    /// The group
    name: String,
    /// The users
    users: Vec<String>,
}

fn key_and_value(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(key, value)| (key.into(), value.into())).ok_or("write KEY=VALUE")
}

pub fn policies(client: &Client, args: PoliciesArgs, output: Output) -> anyhow::Result<()> {
    let request =
        |method, rest: &[&str]| client.request(method, &[&["v1", "admin", "policies"], rest].concat());
    let show_one = |Reply { body, json }: Reply<PolicyInfo>| output.show(&json, || show_policies(&[body]));
    let change = |Holders { name, whom }, verb| {
        show_one(client.call(request(Method::POST, &[segment(&name)?, verb]).json(&whom))?)
    };
    match args.action.unwrap_or(PolicyAction::List) {
        PolicyAction::List => {
            let Reply::<PolicyList> { body, json } = client.call(request(Method::GET, &[]))?;
            output.show(&json, || show_policies(&body.policies))
        }
        PolicyAction::Add { name, file } => {
            let text = PolicyText { document: read_policy(&file)? };
            show_one(client.call(request(Method::PUT, &[segment(&name)?]).json(&text))?)
        }
        PolicyAction::Show { name } => {
            let Reply::<PolicyText> { body, .. } = client.call(request(Method::GET, &[segment(&name)?]))?;
            // Between the tokens of JSON, a tab means no more than spaces.
            Ok(body
                .document
                .lines()
                .try_for_each(|line| say!("{}", line.replace('\t', "  ").replace('\r', " ")))?)
        }
        PolicyAction::Attach(holders) => change(holders, "attach"),
        PolicyAction::Detach(holders) => change(holders, "detach"),
        PolicyAction::Remove { name } => {
            client.send(request(Method::DELETE, &[segment(&name)?]))?;
            output.show("{}", || say!("Removed {name}."))
        }
        PolicyAction::Check { user, action, resource, conditions } => {
            let supposition =
                Supposition { user, action, resource, conditions: conditions.into_iter().collect() };
            let request = client.request(Method::POST, &["v1", "admin", "rulings"]).json(&supposition);
            let Reply::<Ruling> { body: Ruling { allowed, reason }, json } = client.call(request)?;
            output.show(&json, || say!("{}: {reason}.", if allowed { "Allowed" } else { "Denied" }))?;
            if allowed {
                Ok(())
            } else {
                Err(Failure::new(Exit::Denied, "the request would be denied").into())
            }
        }
    }
}

fn read_policy(file: &Path) -> anyhow::Result<String> {
    if file == "-" {
        return read_text(std::io::stdin());
    }
    let read = || read_text(std::fs::File::open(file)?);
    read().with_context(|| Failure::new(Exit::Usage, format!("cannot read {}", file.display())))
}

pub fn groups(client: &Client, args: GroupsArgs, output: Output) -> anyhow::Result<()> {
    let request =
        |method, rest: &[&str]| client.request(method, &[&["v1", "admin", "groups"], rest].concat());
    let change = |name: String, change: GroupChange| {
        let Reply::<GroupInfo> { body, json } =
            client.call(request(Method::PUT, &[segment(&name)?]).json(&change))?;
        output.show(&json, || show_groups(&[body]))
    };
    match args.action.unwrap_or(GroupAction::List) {
        GroupAction::List => {
            let Reply::<GroupList> { body, json } = client.call(request(Method::GET, &[]))?;
            output.show(&json, || match body.groups.is_empty() {
                true => say!("There are no groups. `tannery groups add NAME USER...` makes one."),
                false => show_groups(&body.groups),
            })
        }
        GroupAction::Add(Members { name, users }) => {
            change(name, GroupChange { add: users, remove: Vec::new() })
        }
        GroupAction::Remove(Members { name, users }) if users.is_empty() => {
            client.send(request(Method::DELETE, &[segment(&name)?]))?;
            output.show("{}", || say!("Removed {name}."))
        }
        GroupAction::Remove(Members { name, users }) => {
            change(name, GroupChange { add: Vec::new(), remove: users })
        }
    }
}

fn show_policies(policies: &[PolicyInfo]) -> std::io::Result<()> {
    let row = |PolicyInfo { name, built_in, users, groups }: &PolicyInfo| {
        [name.clone(), if *built_in { "built in" } else { "added" }.into(), listed(groups), listed(users)]
    };
    table(["POLICY", "KIND", "GROUPS", "USERS"], &Vec::from_iter(policies.iter().map(row)))
}

fn show_groups(groups: &[GroupInfo]) -> std::io::Result<()> {
    let row =
        |GroupInfo { name, users, policies }: &GroupInfo| [name.clone(), listed(policies), listed(users)];
    table(["GROUP", "POLICIES", "USERS"], &Vec::from_iter(groups.iter().map(row)))
}

fn listed(names: &[String]) -> String {
    if names.is_empty() { "-".into() } else { names.join(",") }
}

//! `users`: who may do what on the S3 port.

use reqwest::Method;

use super::client::{Client, Reply};
use super::output::{Output, say, table};
use crate::http::NewUser;
use crate::service::{Grant, NewKeys, UserInfo, UserList};

#[derive(Debug, clap::Args)]
#[command(after_help = "The user `public` stands for everybody, and may only read.

Examples:
  tannery users add backup
  tannery users allow backup archive/alpha/ --read --write --delete
  tannery users allow public website --read
  tannery users revoke backup archive --delete")]
pub struct UsersArgs {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// List the users and their rights
    #[command(alias = "ls")]
    List,
    /// Add a user without rights, and show the keys, once
    Add {
        /// Up to 64 letters, digits and -_.@
        name: String,
    },
    /// Give a user rights on a bucket, or on a prefix in it
    Allow(Rights),
    /// Take those rights, or all, on a bucket or a prefix
    Revoke(Rights),
    /// Give a user new keys; the old ones stop working at once
    Rotate {
        /// The user
        name: String,
    },
    /// Remove a user
    #[command(alias = "rm", group = clap::ArgGroup::new("whom").required(true))]
    Remove {
        /// The user
        #[arg(group = "whom")]
        name: Option<String>,
        /// Remove every user
        #[arg(long, group = "whom")]
        all: bool,
    },
}

#[derive(Debug, clap::Args)]
struct Rights {
    /// The user
    name: String,
    #[command(flatten)]
    grant: Grant,
}

pub fn run(client: &Client, args: UsersArgs, output: Output) -> anyhow::Result<()> {
    let request = |method, rest: &[&str]| client.request(method, &[&["v1", "admin", "users"], rest].concat());
    let change = |Rights { name, grant }, verb| {
        let Reply::<UserInfo> { body, json } =
            client.call(request(Method::POST, &[&name, verb]).json(&grant))?;
        output.show(&json, || show_users(&[body]))
    };
    match args.action.unwrap_or(Action::List) {
        Action::List => {
            let Reply::<UserList> { body, json } = client.call(request(Method::GET, &[]))?;
            output.show(&json, || show_users(&body.users))
        }
        Action::Add { name } => {
            show_keys(client.call(request(Method::POST, &[]).json(&NewUser { name }))?, output)
        }
        Action::Rotate { name } => show_keys(client.call(request(Method::POST, &[&name, "rotate"]))?, output),
        Action::Allow(rights) => change(rights, "allow"),
        Action::Revoke(rights) => change(rights, "revoke"),
        Action::Remove { name, .. } => {
            // A URL would lose such a name, and what is left of it would remove them all.
            if let Some(name) = name.as_deref().filter(|name| ["", ".", ".."].contains(name)) {
                anyhow::bail!("there is no user {name:?}");
            }
            client.send(request(Method::DELETE, name.as_deref().as_slice()))?;
            output.show("{}", || say!("Removed {}.", name.as_deref().unwrap_or("every user")))
        }
    }
}

fn show_keys(Reply { body, json }: Reply<NewKeys>, output: Output) -> anyhow::Result<()> {
    output.show(&json, || {
        say!("These are the keys of {}. The secret is not shown again.\n", body.name)?;
        say!("export AWS_ACCESS_KEY_ID={} AWS_SECRET_ACCESS_KEY={}", body.access_key, body.secret_key)
    })
}

fn show_users(users: &[UserInfo]) -> std::io::Result<()> {
    let mut rows = Vec::new();
    for UserInfo { name, access_key, grants } in users {
        let row = |rights: String, target: &str| {
            [name.clone(), access_key.clone().unwrap_or_else(|| "-".into()), rights, target.into()]
        };
        rows.extend(grants.iter().map(|grant| {
            let all = [
                (grant.read, "read"),
                (grant.write, "write"),
                (grant.delete, "delete"),
                (grant.configure, "configure"),
            ];
            row(
                Vec::from_iter(all.iter().filter(|(has, _)| *has).map(|(_, right)| *right)).join(","),
                &grant.target,
            )
        }));
        rows.extend(grants.is_empty().then(|| row("none".into(), "-")));
    }
    table(["USER", "ACCESS KEY", "RIGHTS", "ON"], &rows)
}

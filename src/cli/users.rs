//! `users`: who may do what on the S3 port.

use std::io::{IsTerminal, Read};
use std::time::Duration;

use reqwest::Method;

use super::client::{Client, Reply};
use super::exit::{Exit, Failure};
use super::output::{Output, note, say, table};
use crate::http::{NewUser, Rotation};
use crate::service::{Grant, NewKeys, UserInfo, UserList};

/// More than any policy or pair of keys.
const MAX_TEXT_BYTES: u64 = 1 << 20;

#[derive(Debug, clap::Args)]
#[command(after_help = "The user `public` stands for everybody, and may only read.

Examples:
  tannery users add backup
  tannery users add app --access-key app --secret-key - < secret.txt
  tannery users rotate app --overlap 7d
  tannery users allow app 'team-*' --read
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
        #[command(flatten)]
        keys: Keys,
    },
    /// Give a user rights on a bucket, or on a prefix in it
    Allow(Rights),
    /// Take those rights, or all, on a bucket or a prefix
    Revoke(Rights),
    /// Give a user new keys; without an overlap, the old ones stop working at once
    Rotate {
        /// The user
        name: String,
        #[command(flatten)]
        keys: Keys,
        /// How long the old keys go on working, such as 12h or 7d
        #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
        overlap: Option<Duration>,
    },
    /// End a user's old keys before their overlap does
    Retire {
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

#[derive(Debug, clap::Args)]
struct Keys {
    /// An application's existing access key, or - to read it and then the secret from standard input
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    access_key: Option<String>,
    /// Its secret key; if this is - or left out, it is read from standard input
    #[arg(long, value_name = "SECRET", requires = "access_key", allow_hyphen_values = true)]
    secret_key: Option<String>,
}

impl Keys {
    /// The access key and the secret, if they were given.
    fn read(self) -> anyhow::Result<[Option<String>; 2]> {
        let Some(access_key) = self.access_key else { return Ok([None, None]) };
        let mut keys = [Some(access_key), self.secret_key].map(|key| key.filter(|key| key != "-"));
        let (count, input) = (keys.iter().filter(|key| key.is_none()).count(), std::io::stdin());
        let wanted = if count == 2 {
            "the access key and the secret key, on a line each"
        } else {
            "the key, on one line"
        };
        let text = match count {
            0 => String::new(),
            _ if input.is_terminal() => {
                note(&format!("Enter {wanted}:"));
                input.lines().take(count).collect::<Result<Vec<_>, _>>()?.join("\n")
            }
            _ => read_text(input)?,
        };
        let mut lines = Vec::from_iter(text.lines().map(str::trim).filter(|line| !line.is_empty()));
        if let ([line], 2) = (&lines[..], count) {
            lines = line.split_whitespace().collect();
        }
        if lines.len() != count {
            return Err(Failure::new(Exit::Usage, format!("standard input must have {wanted}")).into());
        }
        keys.iter_mut()
            .filter(|key| key.is_none())
            .zip(lines)
            .for_each(|(key, line)| *key = Some(line.into()));
        Ok(keys)
    }
}

/// In UTF-8, or in the encoding that its byte order mark names.
pub fn read_text(source: impl Read) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    source.take(MAX_TEXT_BYTES).read_to_end(&mut bytes)?;
    match encoding_rs::UTF_8.decode(&bytes) {
        (text, _, false) => Ok(text.into()),
        _ => Err(Failure::new(Exit::Usage, "the text is not UTF-8").into()),
    }
}

/// A URL would lose such a name, and what is left of it would be about them all.
pub fn segment(name: &str) -> anyhow::Result<&str> {
    anyhow::ensure!(!["", ".", ".."].contains(&name), "nothing is named {name:?}");
    Ok(name)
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
        Action::Add { name, keys } => {
            let [access_key, secret_key] = keys.read()?;
            let (is_given, user) = (secret_key.is_some(), NewUser { name, access_key, secret_key });
            show_keys(client.call(request(Method::POST, &[]).json(&user))?, is_given, output)
        }
        Action::Rotate { name, keys, overlap } => {
            let ([access_key, secret_key], overlap_seconds) =
                (keys.read()?, overlap.unwrap_or_default().as_secs());
            let (is_given, rotation) =
                (secret_key.is_some(), Rotation { access_key, secret_key, overlap_seconds });
            show_keys(
                client.call(request(Method::POST, &[segment(&name)?, "rotate"]).json(&rotation))?,
                is_given,
                output,
            )
        }
        Action::Retire { name } => {
            let Reply::<UserInfo> { body, json } =
                client.call(request(Method::POST, &[segment(&name)?, "retire"]))?;
            output.show(&json, || show_users(&[body]))
        }
        Action::Allow(rights) => change(rights, "allow"),
        Action::Revoke(rights) => change(rights, "revoke"),
        Action::Remove { name, .. } => {
            client.send(request(Method::DELETE, name.as_deref().map(segment).transpose()?.as_slice()))?;
            output.show("{}", || say!("Removed {}.", name.as_deref().unwrap_or("every user")))
        }
    }
}

fn show_keys(Reply { body, json }: Reply<NewKeys>, is_given: bool, output: Output) -> anyhow::Result<()> {
    output.show(&json, || {
        if is_given {
            return say!(
                "{} has the access key {}, with the secret that you gave.",
                body.name,
                body.access_key
            );
        }
        say!("These are the keys of {}. The secret is not shown again.\n", body.name)?;
        say!("export AWS_ACCESS_KEY_ID={} AWS_SECRET_ACCESS_KEY={}", body.access_key, body.secret_key)
    })
}

fn show_users(users: &[UserInfo]) -> std::io::Result<()> {
    let mut rows = Vec::new();
    for UserInfo { name, access_key, former_keys, grants, groups, policies } in users {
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
        let others = [("policy", policies), ("group", groups)].into_iter();
        rows.extend(
            others.flat_map(|(kind, names)| names.iter().map(move |name| row(format!("{kind} {name}"), "-"))),
        );
        let has_none = grants.is_empty() && policies.is_empty() && groups.is_empty();
        rows.extend(has_none.then(|| row("none".into(), "-")));
        rows.extend(former_keys.iter().map(|former| {
            [name.clone(), former.access_key.clone(), format!("the same until {}", former.until), "-".into()]
        }));
    }
    table(["USER", "ACCESS KEY", "RIGHTS", "ON"], &rows)
}

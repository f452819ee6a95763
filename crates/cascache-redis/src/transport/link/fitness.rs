//! Whether a server is fit for use, and in which ways it is unlike Redis.

use cascache_core::{Error, ErrorKind};

use super::socket::Link;
use crate::client::{Command, Reply};
use crate::config::Target;
use crate::transport::request::{Quirks, hello_field, unexpected};

/// It writes nothing and says so, so that a full server, or one that pauses writes, still runs it.
const WITH_FLAGS: &str = "#!lua flags=no-writes,allow-stale\nreturn 0";
const WITHOUT_FLAGS: &str = "return 0";
/// Their slots differ, and lie in different halves of the range.
const KEYS_OF_TWO_SLOTS: [&str; 2] = ["cas:v1:probe:{a}", "cas:v1:probe:{b}"];

pub(super) fn check_hello(hello: &Reply, target: &Target) -> Result<(), Error> {
    let unfit = |problem: &str| Err(Error::new(ErrorKind::Config, problem));
    // Envoy's "unsupported command" has no error code.
    if matches!(hello, Reply::Error(_)) && !hello.is_error("ERR") && !hello.is_error("unsupported")
    {
        return Err(unexpected(hello));
    }
    if hello.is_error("ERR max number") {
        return Err(Error::new(
            ErrorKind::Unavailable,
            "it has reached its `maxclients`; raise that, or close other clients",
        ));
    }
    let Some(version) = hello_field(hello, "version") else {
        return unfit(
            "it does not answer HELLO, so it is a proxy or a server from before Redis 6; connect to the \
             primary itself, or upgrade to Redis 7 or Valkey",
        );
    };
    if version
        .split('.')
        .next()
        .and_then(|major| major.parse().ok())
        .is_none_or(|major: u32| major < 7)
    {
        return unfit(&format!(
            "the server is too old ({}); upgrade to Redis 7 or Valkey",
            version.escape_debug()
        ));
    }
    match hello_field(hello, "mode") {
        Some("sentinel") => unfit("the server is a Sentinel; use a redis-sentinel:// URL"),
        Some("cluster") if !target.is_cluster() => {
            unfit("the server is part of a Cluster; use a redis-cluster:// URL")
        }
        _ => Ok(()),
    }
}

/// A script that a server with no quirks runs.
pub(super) fn script_probe(target: &Target) -> Command {
    eval(WITH_FLAGS, if target.is_cluster() { &[] } else { &KEYS_OF_TWO_SLOTS })
}

/// From the reply to the [`script_probe`]. Either quirk can mask the other, so after a failure each
/// is asked about by itself. A quirk that is missed, as on a server that is still loading, is
/// learned from the first script that meets it.
pub(super) async fn find_quirks(
    link: &Link,
    target: &Target,
    reply: &Reply,
) -> Result<Quirks, Error> {
    if !matches!(reply, Reply::Error(_)) || reply.is_error("NOPERM") {
        return Ok(Quirks::default());
    }
    let (one_key, two_keys) = if target.is_cluster() {
        (&[][..], &[][..])
    } else {
        (&KEYS_OF_TWO_SLOTS[..1], &KEYS_OF_TWO_SLOTS[..])
    };
    let questions = vec![
        eval(WITH_FLAGS, one_key),
        eval(WITHOUT_FLAGS, one_key),
        eval(WITHOUT_FLAGS, two_keys),
    ];
    let replies = link.send(questions).await?;
    Ok(Quirks {
        rejects_script_flags: matches!(replies[..2], [Reply::Error(_), Reply::Int(_)]),
        hides_shards: replies[2].is_cross_slot(),
    })
}

fn eval(script: &'static str, keys: &[&'static str]) -> Command {
    let count = ["0", "1", "2"][keys.len()];
    Command::new("EVAL", [script, count].into_iter().chain(keys.iter().copied()))
}

pub(crate) fn hidden_shards() -> Error {
    let message = "it spreads keys over several shards (a script on two slots got CROSSSLOT), and one INFO \
                   cannot vouch for them all; use the service's Cluster mode and a redis-cluster:// URL, or \
                   accept the risk with `allow_stale_after_failover`";
    Error::new(ErrorKind::Config, message)
}

//! Which history of which server is answering.
//!
//! Redis can forget a delete: it restarts from a snapshot, or a lagging replica is promoted. Both
//! change its replication id, so a record stamped with another id may have been deleted since.

use cascache_core::{Bytes, Error, ErrorKind};

use super::reply::unexpected;
use crate::client::{Command, Reply};
use crate::config::Stamps;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Stamp(pub(crate) [u8; 8]);

impl Stamp {
    /// What a process that ignores stamps writes, and is told by every server.
    pub(crate) const ANY: Self = Self([0; 8]);

    /// Whether a record stamped `written` may be used on the server that has this stamp.
    pub(crate) fn admits(self, written: Self) -> bool {
        self == written || self == Self::ANY
    }

    /// The stamp for an id in hex, unless that is a placeholder.
    pub(crate) fn of_id(id: &str) -> Option<Self> {
        let bits = u64::from_str_radix(id.get(..16)?, 16).ok()?;
        Some(Self(bits.to_be_bytes())).filter(|stamp| *stamp != Self::ANY)
    }

    pub(crate) fn to_bytes(self) -> Bytes {
        Bytes::copy_from_slice(&self.0)
    }
}

/// What a server says of itself in reply to the identity probe.
#[derive(Clone, Copy)]
pub(crate) struct Identity {
    pub(crate) role: ServerRole,
    pub(crate) stamp: Stamp,
    /// It has `min-replicas-to-write` set, or does not tell.
    pub(crate) may_need_replicas: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ServerRole {
    Primary,
    Replica,
}

impl ServerRole {
    fn named(name: &str) -> Self {
        if name == "master" { Self::Primary } else { Self::Replica }
    }
}

impl Stamps {
    /// The command whose reply tells which server gave those before it on the same socket.
    pub(crate) fn identity_probe(self) -> Command {
        match self {
            Self::Checked => Command::new("INFO", ["replication"]),
            Self::Ignored => Command::bare("HELLO"),
        }
    }

    pub(crate) fn read_identity(self, answer: &Reply) -> Result<Identity, Error> {
        match (self, answer) {
            (Self::Checked, Reply::Bytes(_)) => read_info(answer.as_str().unwrap_or_default()),
            (Self::Ignored, Reply::Array(_)) => Ok(Identity {
                role: hello_field(answer, "role").map_or(ServerRole::Primary, ServerRole::named),
                stamp: Stamp::ANY,
                may_need_replicas: true,
            }),
            (Self::Checked, _) if answer.is_error("NOPERM") => {
                Err(no_stamp(ErrorKind::Denied, "denies INFO", "grant `+info`"))
            }
            (Self::Checked, _) if answer.is_error("ERR unknown") => {
                Err(no_stamp(ErrorKind::Denied, "has no command INFO", "enable that"))
            }
            _ => Err(unexpected(answer)),
        }
    }
}

pub(crate) fn not_the_primary() -> Error {
    Error::new(ErrorKind::Unavailable, "the server is a replica; cascache needs the primary")
}

fn no_stamp(kind: ErrorKind, problem: &str, cure: &str) -> Error {
    let message = format!(
        "the server {problem}, by which cascache notices a restart or a failover; {cure}, or accept the \
         risk with `allow_stale_after_failover`"
    );
    Error::new(kind, message)
}

/// Reads a reply to `INFO replication` in one pass, since every pipeline has one.
fn read_info(info: &str) -> Result<Identity, Error> {
    let mut role = None;
    let mut good_replicas = None;
    let mut stamp = None;
    // The id comes after the other lines, in Redis and in Valkey.
    for line in info.lines() {
        if let Some(id) = line.strip_prefix("master_replid:") {
            stamp = Stamp::of_id(id);
            break;
        }
        role = role.or_else(|| line.strip_prefix("role:").map(ServerRole::named));
        good_replicas = good_replicas.or(line.strip_prefix("min_slaves_good_slaves:"));
    }
    match (role, stamp) {
        // Such a primary refuses writes but serves reads, and may well have been deposed.
        (Some(ServerRole::Primary), _) if good_replicas == Some("0") => Err(Error::new(
            ErrorKind::Unavailable,
            "the server has lost all the replicas that `min-replicas-to-write` asks for",
        )),
        (Some(role), Some(stamp)) => {
            Ok(Identity { role, stamp, may_need_replicas: good_replicas.is_some() })
        }
        (Some(ServerRole::Replica), None) => Err(not_the_primary()),
        _ => Err(no_stamp(
            ErrorKind::Config,
            "tells no role or no real `master_replid` in INFO",
            "use a service that does",
        )),
    }
}

pub(crate) fn info_field<'a>(info: &'a Reply, name: &str) -> Option<&'a str> {
    info.as_str()?.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
}

pub(crate) fn hello_field<'a>(hello: &'a Reply, name: &str) -> Option<&'a str> {
    hello.as_slice().chunks_exact(2).find(|pair| pair[0].as_str() == Some(name))?[1].as_str()
}

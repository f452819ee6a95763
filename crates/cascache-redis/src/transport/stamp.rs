//! Which history of which server is answering.
//!
//! Redis can forget a delete: it restarts from a snapshot, or a lagging replica is promoted. Both
//! change its replication id, so a record stamped with another id may have been deleted since.

use cascache_core::{Bytes, Error, ErrorKind};

use super::unexpected;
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

    pub(crate) fn to_bytes(self) -> Bytes {
        Bytes::copy_from_slice(&self.0)
    }
}

impl Stamps {
    /// The command whose reply tells which server gave those before it on the same socket.
    pub(super) fn identity_probe(self) -> Command {
        match self {
            Self::Checked => Command::new("INFO", ["replication"]),
            Self::Ignored => Command::bare("HELLO"),
        }
    }

    /// The stamp of the server, if it is a primary.
    pub(super) fn read_identity(self, answer: &Reply) -> Result<Stamp, Error> {
        let (role, stamp) = match (self, answer) {
            (Self::Checked, Reply::Bytes(_)) => read_info(answer.as_str().unwrap_or_default())?,
            (Self::Ignored, Reply::Array(_)) => {
                (hello_field(answer, "role").or(Some("master")), Some(Stamp::ANY))
            }
            (Self::Checked, _) if answer.is_error("NOPERM") => {
                return Err(no_stamp(ErrorKind::Denied, "denies INFO", "grant `+info`"));
            }
            (Self::Checked, _) if answer.is_error("ERR unknown") => {
                return Err(no_stamp(ErrorKind::Denied, "has no command INFO", "enable that"));
            }
            _ => return Err(unexpected(answer)),
        };
        match (role, stamp) {
            (Some("master"), Some(stamp)) => Ok(stamp),
            (Some("master") | None, _) => Err(no_stamp(
                ErrorKind::Config,
                "tells no role or no real `master_replid` in INFO",
                "use a service that does",
            )),
            (Some(_), _) => Err(Error::new(
                ErrorKind::Unavailable,
                "the server is a replica; cascache needs the primary",
            )),
        }
    }
}

fn no_stamp(kind: ErrorKind, problem: &str, cure: &str) -> Error {
    let message = format!(
        "the server {problem}, by which cascache notices a restart or a failover; {cure}, or accept the \
         risk with `allow_stale_after_failover`"
    );
    Error::new(kind, message)
}

/// The role and the stamp in a reply to `INFO replication`.
fn read_info(info: &str) -> Result<(Option<&str>, Option<Stamp>), Error> {
    let mut role = None;
    // The id comes after the other lines, in Redis and in Valkey.
    for line in info.lines() {
        if let Some(id) = line.strip_prefix("master_replid:") {
            return Ok((role, stamp_of(id)));
        }
        role = role.or(line.strip_prefix("role:"));
        // Such a primary refuses writes but serves reads, and may well have been deposed.
        if line == "min_slaves_good_slaves:0" && role == Some("master") {
            let message =
                "the server has lost all the replicas that `min-replicas-to-write` asks for";
            return Err(Error::new(ErrorKind::Unavailable, message));
        }
    }
    Ok((role, None))
}

fn stamp_of(replication_id: &str) -> Option<Stamp> {
    let bits = u64::from_str_radix(replication_id.get(..16)?, 16).ok()?;
    Some(Stamp(bits.to_be_bytes())).filter(|stamp| *stamp != Stamp::ANY)
}

pub(super) fn hello_field<'a>(hello: &'a Reply, name: &str) -> Option<&'a str> {
    hello.as_slice().chunks_exact(2).find(|pair| pair[0].as_str() == Some(name))?[1].as_str()
}

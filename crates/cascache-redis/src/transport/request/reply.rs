//! Reading replies, and turning the wrong ones into errors.

use cascache_core::{Bytes, Error, ErrorKind};

use crate::client::{Reply, without_arguments};

pub(crate) const CHECK_CREDENTIALS: &str = "; check the user and password in the URL (for a Sentinel, `sentinelUsername` and `sentinelPassword`), and percent-encode them: a `%` is written `%25`";

/// The error that `reply` amounts to where something else was expected.
pub fn unexpected(reply: &Reply) -> Error {
    let Reply::Error(line) = reply else {
        return Error::new(
            ErrorKind::Backend,
            format!("Redis gave an unexpected reply: {reply:?}"),
        );
    };
    let line = without_arguments(line);
    let acl = "; grant the ACL rules listed in cascache's docs/production.md";
    let (kind, hint) = match line.split(' ').next().unwrap_or_default() {
        "NOAUTH" | "WRONGPASS" => (ErrorKind::Denied, CHECK_CREDENTIALS),
        "NOPERM" => (ErrorKind::Denied, acl),
        _ if line.contains("ACL failure") || line.contains("user executing the script") => {
            (ErrorKind::Denied, acl)
        }
        "LOADING" | "BUSY" | "READONLY" | "MASTERDOWN" | "NOREPLICAS" | "MISCONF"
        | "CLUSTERDOWN" | "TRYAGAIN" | "MOVED" | "ASK" => (ErrorKind::Unavailable, ""),
        _ => (ErrorKind::Backend, ""),
    };
    // NOPERM may name the key.
    let line = line.split(" the '").next().filter(|_| line.ends_with("' key")).unwrap_or(line);
    Error::new(kind, format!("Redis answered: {line}{hint}"))
}

impl Reply {
    /// The reply to a GET. A key of another type reads as empty, as it does in the scripts, which
    /// makes it a corrupt entry like any other.
    pub(crate) fn into_value(self) -> Result<Option<Bytes>, Error> {
        match self {
            Self::Nil => Ok(None),
            Self::Bytes(bytes) => Ok(Some(bytes)),
            other if other.is_error("WRONGTYPE") => Ok(Some(Bytes::new())),
            other => Err(unexpected(&other)),
        }
    }

    /// Some proxies put `ERR` before the code.
    pub(crate) fn is_cross_slot(&self) -> bool {
        self.is_error("CROSSSLOT") || self.is_error("ERR CROSSSLOT")
    }

    /// What Lua says of the line `#!lua`.
    pub(crate) fn is_script_flags_error(&self) -> bool {
        matches!(self, Self::Error(line) if line.contains("unexpected symbol near '#'"))
    }

    /// How many bytes of data it holds.
    pub(crate) fn size(&self) -> usize {
        match self {
            Self::Bytes(bytes) => bytes.len(),
            Self::Array(items) => items.iter().map(Self::size).sum(),
            _ => 0,
        }
    }

    pub(crate) fn into_int(self) -> Result<i64, Error> {
        match self {
            Self::Int(number) => Ok(number),
            other => Err(unexpected(&other)),
        }
    }

    /// The `count` results of a script.
    ///
    /// Scripts put a 0 before them, because fred takes a short array that begins with a word like
    /// `message` for a push, and swallows it.
    #[doc(hidden)]
    pub fn into_results(self, count: usize) -> Result<Vec<Reply>, Error> {
        match self {
            Self::Array(mut items) if items.len() == count + 1 => {
                items.remove(0);
                Ok(items)
            }
            other => Err(unexpected(&other)),
        }
    }
}

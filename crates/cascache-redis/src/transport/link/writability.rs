//! Whether a server takes writes. One that does not cannot be invalidated, so its hits do not count.
//!
//! A full server still deletes, and a pause for a planned failover only delays: neither is a refusal.
//!
//! | Refusal | Shown by | Which is asked |
//! |---|---|---|
//! | `MISCONF`, after a failed save | `PING` | beside other commands, every second |
//! | `NOREPLICAS` | a script that may write | on a link of its own, since a pause would hold it and all behind it |

use std::time::Duration;

use cascache_core::{Error, ErrorKind};

use crate::client::{Command, Reply};

/// How long an answer to either question is believed.
pub(crate) const INTERVAL: Duration = Duration::from_secs(1);

/// The code of each refusal, and what to say after it.
const CURES: [(&str, &str); 4] = [
    (
        "MISCONF",
        "; it refuses writes, so its hits cannot be trusted: mend its saving, or turn \
         `stop-writes-on-bgsave-error` off",
    ),
    (
        "NOREPLICAS",
        "; it refuses writes, so its hits cannot be trusted: give it the replicas that \
         `min-replicas-to-write` asks for",
    ),
    ("LOADING", "; wait until it has loaded its data"),
    ("BUSY", "; wait until that script has ended"),
];

pub(crate) fn ping() -> Command {
    Command::bare("PING")
}

/// It writes nothing, but does not say so.
pub(super) fn write_probe() -> Command {
    Command::new("EVAL", ["#!lua flags=allow-oom\nreturn 0", "0"])
}

/// Fails if `reply` is a refusal. Any other error tells nothing about writes.
pub(crate) fn check(reply: &Reply) -> Result<(), Error> {
    match reply {
        Reply::Error(line) if cure(line).is_some() => {
            Err(Error::new(ErrorKind::Unavailable, line.as_str()))
        }
        _ => Ok(()),
    }
}

/// What to do about the server's error `line`, if that is a refusal.
pub(super) fn cure(line: &str) -> Option<&'static str> {
    let code = line.split(' ').next()?;
    CURES.iter().find(|(refusal, _)| *refusal == code).map(|(_, cure)| *cure)
}

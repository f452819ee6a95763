//! What one server says of itself. Asking changes nothing.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use cascache_core::Error;
use cascache_redis::client::{Command, Reply};
use cascache_redis::operator::Console;

use super::acl;

const PINGS: usize = 9;
const SETTINGS: [&str; 4] = [
    "min-replicas-to-write",
    "min-replicas-max-lag",
    "cluster-node-timeout",
    "cluster-allow-reads-when-down",
];

/// Empty if the server has refused to tell.
type Fields = HashMap<String, String>;

pub(super) struct Facts {
    pub(super) hello: Fields,
    /// The sections `replication` and `memory`, or why there are none.
    pub(super) info: Result<Fields, String>,
    pub(super) settings: Fields,
    pub(super) script: Reply,
    pub(super) script_with_flags: Reply,
    pub(super) acl: Reply,
    /// The median.
    pub(super) round_trip: Duration,
}

impl Facts {
    pub(super) async fn gather(console: &mut Console, namespace: &str) -> Result<Self, Error> {
        let hello = pairs(&console.ask(Command::new("HELLO", [""; 0])).await?);
        let mut info = lines(&console.ask(Command::new("INFO", ["replication"])).await?);
        if let Ok(info) = &mut info {
            info.extend(
                lines(&console.ask(Command::new("INFO", ["memory"])).await?).unwrap_or_default(),
            );
        }
        let settings =
            pairs(&console.ask(Command::new("CONFIG", ["GET"].into_iter().chain(SETTINGS))).await?);
        let script = console.ask(Command::new("EVAL", ["return 1", "0"])).await?;
        let flagged = "#!lua flags=no-writes,allow-stale\nreturn 1";
        let script_with_flags = console.ask(Command::new("EVAL", [flagged, "0"])).await?;
        let acl = console.ask(acl::question(namespace)).await?;
        let mut round_trips = [Duration::ZERO; PINGS];
        for round_trip in &mut round_trips {
            let start = Instant::now();
            console.ask(Command::new("PING", [""; 0])).await?;
            *round_trip = start.elapsed();
        }
        round_trips.sort_unstable();
        Ok(Self {
            hello,
            info,
            settings,
            script,
            script_with_flags,
            acl,
            round_trip: round_trips[PINGS / 2],
        })
    }

    pub(super) fn info(&self, field: &str) -> Option<&str> {
        self.info.as_ref().ok()?.get(field).map(String::as_str)
    }

    pub(super) fn setting(&self, name: &str) -> Option<&str> {
        self.settings.get(name).map(String::as_str)
    }

    pub(super) fn is_cluster(&self) -> bool {
        self.hello.get("mode").is_some_and(|mode| mode == "cluster")
    }
}

fn text(reply: &Reply) -> Option<String> {
    if let Reply::Bytes(bytes) = reply {
        Some(String::from_utf8_lossy(bytes).into_owned())
    } else {
        None
    }
}

fn pairs(reply: &Reply) -> Fields {
    reply.as_slice().chunks_exact(2).filter_map(|pair| text(&pair[0]).zip(text(&pair[1]))).collect()
}

fn lines(reply: &Reply) -> Result<Fields, String> {
    let info = text(reply).ok_or_else(|| refusal(reply))?;
    Ok(info
        .lines()
        .filter_map(|line| line.split_once(':'))
        .map(|(name, value)| (name.into(), value.into()))
        .collect())
}

/// The server's error, without the arguments that it may go on to quote.
pub(super) fn refusal(reply: &Reply) -> String {
    match reply {
        Reply::Error(line) => line.split(", with args").next().unwrap_or_default().to_owned(),
        other => format!("an unexpected reply, {other:?}"),
    }
}

//! The identity probe: each pipeline ends by asking the server who it is.
//!
//! The probe follows the other commands on one socket, so it shows which server history gave their
//! replies. If the pipeline ends in a script, the probe runs inside that. fred writes to the socket
//! after every script, so a separate command would cost a second system call at both ends.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use cascache_core::internal::Mutex;
use cascache_core::{Bytes, Error};

use crate::client::{Command, Reply};
use crate::config::Stamps;
use crate::transport::link::{Link, writability};

/// The replies to a pipeline, and the reply to the probe that followed them.
pub(super) struct Probed {
    pub(crate) replies: Vec<Reply>,
    pub(super) identity: Reply,
}

pub(super) struct Prober<'a> {
    link: &'a Link,
    stamps: Stamps,
    scripts_can_probe: AtomicBool,
    last_ping: Mutex<Instant>,
}

impl<'a> Prober<'a> {
    pub(crate) fn new(link: &'a Link, stamps: Stamps) -> Self {
        Self {
            link,
            stamps,
            scripts_can_probe: (stamps == Stamps::Checked).into(),
            last_ping: Mutex::new(Instant::now()),
        }
    }

    /// Also fails if the server has turned out to refuse writes.
    pub(crate) async fn send(&self, mut commands: Vec<Command>) -> Result<Probed, Error> {
        if !self.take_ping() {
            return self.send_probed(commands).await;
        }
        commands.insert(0, writability::ping());
        let mut probed = Box::pin(self.send_probed(commands)).await?;
        let pong = probed.replies.remove(0);
        writability::check(&pong).map_err(|refusal| self.link.with_address(refusal))?;
        Ok(probed)
    }

    /// Whether a `PING` is due, which the caller must then send.
    fn take_ping(&self) -> bool {
        let mut last_ping = self.last_ping.lock();
        let is_due = last_ping.elapsed() >= writability::INTERVAL;
        if is_due {
            *last_ping = Instant::now();
        }
        is_due
    }

    async fn send_probed(&self, mut commands: Vec<Command>) -> Result<Probed, Error> {
        let script = commands.last_mut().filter(|last| last.name.starts_with("EVAL"));
        match script.and_then(|script| script.args.last_mut()) {
            Some(flag) if self.scripts_can_probe.load(Relaxed) => *flag = Bytes::from_static(b"1"),
            _ => return self.send_with_own_probe(commands).await,
        }
        let mut replies = self.link.send_untimed(commands).await?;
        let identity = match replies.last_mut().and_then(take_identity) {
            Some(identity @ Reply::Bytes(_)) => identity,
            // The script has failed, or this server lets no script call `INFO`.
            refused => {
                self.scripts_can_probe.fetch_and(refused.is_none(), Relaxed);
                Box::pin(self.send_with_own_probe(Vec::new())).await?.identity
            }
        };
        Ok(Probed { replies, identity })
    }

    async fn send_with_own_probe(&self, mut commands: Vec<Command>) -> Result<Probed, Error> {
        commands.push(self.stamps.identity_probe());
        let mut replies = self.link.send_untimed(commands).await?;
        Ok(Probed { identity: replies.pop().unwrap_or(Reply::Nil), replies })
    }
}

/// Takes the probe's reply out of that of a script, and leaves the script's own result.
fn take_identity(reply: &mut Reply) -> Option<Reply> {
    let Reply::Array(parts) = reply else { return None };
    let identity = parts.pop()?;
    let result = parts.pop()?;
    *reply = result;
    Some(identity)
}

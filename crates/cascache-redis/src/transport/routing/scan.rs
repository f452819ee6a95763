//! Listing keys on every primary, in small steps.

use std::fmt;

use cascache_core::backend::Token;
use cascache_core::{Bytes, Error, ErrorKind};

use super::discovery::cluster::node_lines;
use super::router::Router;
use super::slots::SLOTS;
use crate::client::{Command, Reply};
use crate::config::Address;
use crate::transport::request::{Op, unexpected};

/// How often the walk over a primary may begin anew.
const MAX_RESTARTS: usize = 5;

/// A walk over the keys that match a pattern. It yields every key that stays on one primary from
/// its start to its end, and some more than once.
pub struct Scan<'a> {
    router: &'a Router,
    pattern: Bytes,
    primaries: Vec<Address>,
    finished: usize,
    /// With the link that it came on: it means nothing to whichever server the next one reaches.
    cursor: Option<(Bytes, Token)>,
    restarts: usize,
}

impl<'a> Scan<'a> {
    /// `pattern` must hold no user data.
    pub async fn start(router: &'a Router, pattern: String) -> Result<Self, Error> {
        let primaries = router.primaries().await?;
        Ok(Self {
            router,
            pattern: pattern.into(),
            primaries,
            finished: 0,
            cursor: None,
            restarts: 0,
        })
    }

    /// Some more keys, or `None` at the end.
    pub async fn step(&mut self) -> Result<Option<Vec<Bytes>>, Error> {
        let Some(primary) = self.primaries.get(self.finished) else { return Ok(None) };
        let (cursor, link) = self.cursor.take().unzip();
        let args = [
            cursor.unwrap_or("0".into()),
            "MATCH".into(),
            self.pattern.clone(),
            "COUNT".into(),
            "1000".into(),
        ];
        let answer = self.router.run_at(primary, Op::plain(Command::new("SCAN", args))).await?;
        if link.is_some_and(|link| link != answer.link) {
            self.restarts += 1;
            let message = "the connection to Redis kept breaking during a scan";
            return match self.restarts {
                ..=MAX_RESTARTS => Ok(Some(Vec::new())),
                _ => Err(Error::new(ErrorKind::Unavailable, message)),
            };
        }
        let [Reply::Bytes(cursor), Reply::Array(keys)] = answer.reply.as_slice() else {
            return Err(unexpected(&answer.reply));
        };
        match &cursor[..] {
            b"0" => self.finished += 1,
            _ => self.cursor = Some((cursor.clone(), answer.link)),
        }
        keys.iter()
            .filter_map(|key| key.clone().into_value().transpose())
            .collect::<Result<_, _>>()
            .map(Some)
    }

    /// What each primary says of its own epoch and slots, if none is migrating and together they own
    /// all. If that is the same before and after the walk, no key has moved past it.
    pub(crate) async fn resting_slots(&self) -> Result<Option<Vec<String>>, Error> {
        let mut views = Vec::new();
        if !self.router.context().dialer.target.is_cluster() {
            return Ok(Some(views));
        }
        let mut owned = vec![false; SLOTS.into()];
        for primary in &self.primaries {
            let nodes = self
                .router
                .run_at(primary, Op::plain(Command::new("CLUSTER", ["NODES"])))
                .await?
                .reply;
            let own = node_lines(&nodes).find(|node| node.has_flag("myself"));
            let own = own.ok_or_else(|| unexpected(&nodes))?;
            for range in &own.slots {
                let (first, last) = range.split_once('-').unwrap_or((range, range));
                // A slot on the move is written `[slot->-node]`, which is no range.
                let (Ok(first), Ok(last)) = (first.parse::<usize>(), last.parse()) else {
                    return Ok(None);
                };
                owned.get_mut(first..=last).unwrap_or_default().fill(true);
            }
            views.push(format!("{} {:?}", own.config_epoch, own.slots));
        }
        Ok((!owned.contains(&false)).then_some(views))
    }
}

impl fmt::Debug for Scan<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scan").field("pattern", &self.pattern).finish_non_exhaustive()
    }
}

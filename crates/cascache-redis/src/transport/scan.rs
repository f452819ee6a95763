//! Listing keys on every primary, in small steps.

use std::fmt;

use cascache_core::{Bytes, Error};

use super::{Link, Router, unexpected};
use crate::client::{Command, Reply};
use crate::config::Stamps;

/// A walk over the keys that match a pattern. It yields every key that stays on one primary from
/// its start to its end.
///
/// It has links of its own: a cursor means nothing to another server, and a link never changes its.
pub struct Scan {
    pub(crate) links: Vec<Link>,
    finished: usize,
    cursor: Bytes,
    pattern: Bytes,
    stamps: Stamps,
}

impl Scan {
    /// Connects to every primary. `pattern` must hold no user data.
    pub async fn start(router: &Router, pattern: String) -> Result<Self, Error> {
        let mut links = Vec::new();
        for address in router.primaries().await? {
            links.push(router.dialer().open_primary(&address).await?.0);
        }
        Ok(Self {
            links,
            finished: 0,
            cursor: "0".into(),
            pattern: pattern.into(),
            stamps: router.options().stamps,
        })
    }

    /// Some more keys, or `None` at the end.
    pub async fn step(&mut self) -> Result<Option<Vec<Bytes>>, Error> {
        let Some(link) = self.links.get(self.finished) else { return Ok(None) };
        let args = [
            self.cursor.clone(),
            "MATCH".into(),
            self.pattern.clone(),
            "COUNT".into(),
            "1000".into(),
        ];
        let replies = link.send(vec![Command::new("SCAN", args), self.stamps.question()]).await?;
        self.stamps.read_answer(&replies[1])?;
        let [Reply::Bytes(cursor), Reply::Array(keys)] = replies[0].as_slice() else {
            return Err(unexpected(&replies[0]));
        };
        self.finished += usize::from(cursor == "0");
        self.cursor = cursor.clone();
        keys.iter()
            .filter_map(|key| key.clone().into_value().transpose())
            .collect::<Result<_, _>>()
            .map(Some)
    }
}

impl fmt::Debug for Scan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scan").field("pattern", &self.pattern).finish_non_exhaustive()
    }
}

//! Deleting every record of a namespace.
//!
//! A scan finds every record that exists from its start to its end, and a record made after the
//! start belongs to a load that began after it too.

use std::time::Duration;

use cascache_core::backend::Scope;
use cascache_core::{Error, ErrorKind};
use tokio::time::sleep;

use super::backend::Shared;
use super::scripts;
use crate::client::Command;
use crate::transport::{Link, Router, SLOTS, Scan, unexpected};

const ATTEMPTS: usize = 5;
const PAUSE: Duration = Duration::from_millis(200);

pub(super) async fn clear(shared: &Shared, scope: &Scope) -> Result<(), Error> {
    let (router, prefix) = (&shared.router, scope.version_names().prefix());
    // The pattern stops before the namespace, which is data and is compared here instead.
    let pattern: String = prefix.split_inclusive(':').take(4).chain(["*"]).collect();
    for _ in 0..ATTEMPTS {
        let epoch = shared.outbox.epoch();
        let mut scan = Scan::start(router, pattern.clone()).await?;
        // A key that moves from a node yet to be scanned to one already scanned would be missed.
        if let Some(before) = resting_slots(router, &scan.links).await? {
            while let Some(mut names) = scan.step().await? {
                names.retain(|name| name.starts_with(prefix.as_bytes()));
                let ops = router.spread(
                    &scripts::INVALIDATE,
                    &[],
                    names.into_iter().map(|name| (name, [])),
                );
                router.run_by_key(ops).await.into_iter().try_for_each(|answer| answer.map(drop))?;
            }
            if resting_slots(router, &scan.links).await? == Some(before)
                && shared.outbox.epoch() == epoch
            {
                return Ok(());
            }
        }
        router.doubt_layout();
        sleep(PAUSE).await;
    }
    let message =
        "Redis kept moving slots or primaries during `clear`; try again once it has settled";
    Err(Error::new(ErrorKind::Unavailable, message))
}

/// What each primary says of its own epoch and slots, if none is migrating and together they own all.
async fn resting_slots(router: &Router, links: &[Link]) -> Result<Option<Vec<String>>, Error> {
    let mut claims = Vec::new();
    if !router.dialer().target.is_cluster() {
        return Ok(Some(claims));
    }
    let mut owned = vec![false; SLOTS.into()];
    for link in links {
        let nodes = link.ask(Command::new("CLUSTER", ["NODES"])).await?;
        // id, address, flags, primary, ping, pong, epoch, link, then the slots.
        let lines = nodes
            .as_str()
            .unwrap_or_default()
            .lines()
            .map(|line| line.split(' ').collect::<Vec<_>>());
        let own =
            lines.filter(|fields| fields.len() >= 8).find(|fields| fields[2].contains("myself"));
        let own = own.ok_or_else(|| unexpected(&nodes))?;
        for range in &own[8..] {
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            // A slot on the move is written `[slot->-node]`, which is no range.
            let (Ok(first), Ok(last)) = (first.parse::<usize>(), last.parse()) else {
                return Ok(None);
            };
            owned.get_mut(first..=last).unwrap_or_default().fill(true);
        }
        claims.push(own[6..].join(" "));
    }
    Ok((!owned.contains(&false)).then_some(claims))
}

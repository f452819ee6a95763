//! Deleting every record of a namespace.
//!
//! A scan finds every record that exists from its start to its end, and a record made after the
//! start belongs to a load that began after it too.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use cascache_core::backend::Scope;
use cascache_core::internal::sleep;
use cascache_core::{Error, ErrorKind};

use super::backend::Shared;
use super::scripts;
use crate::transport::{Op, Scan};

const ATTEMPTS: usize = 5;
const PAUSE: Duration = Duration::from_millis(200);

/// Whether a scan has met every record.
enum Pass {
    Whole,
    Disturbed,
}

pub(super) async fn clear(shared: &Shared, scope: &Scope) -> Result<(), Error> {
    for _ in 0..ATTEMPTS {
        let failovers = shared.outbox.failovers();
        let pass = delete_all(shared, scope).await;
        // A failover voids a pass, and explains its error.
        if shared.outbox.failovers() == failovers
            && let Pass::Whole = pass?
        {
            return Ok(());
        }
        shared.router.refresh_topology();
        sleep(PAUSE).await;
    }
    let message =
        "Redis kept moving slots or primaries during `clear`; try again once it has settled";
    Err(Error::new(ErrorKind::Unavailable, message))
}

async fn delete_all(shared: &Shared, scope: &Scope) -> Result<Pass, Error> {
    let prefix = scope.version_names().prefix();
    // The pattern stops before the namespace, which is data and is compared here instead.
    let pattern = prefix.split_inclusive(':').take(4).chain(["*"]).collect();
    let mut scan = Scan::start(&shared.router, pattern).await?;
    // A key that moves from a primary yet to be scanned to one already scanned would be missed.
    let Some(before) = scan.resting_slots().await? else { return Ok(Pass::Disturbed) };
    while let Some(names) = scan.step().await? {
        let own = names.into_iter().filter(|name| name.starts_with(prefix.as_bytes()));
        let deletes: Vec<_> = own.map(|name| Op::per_key(&scripts::INVALIDATE, name, [])).collect();
        let count = deletes.len();
        shared.router.run_all(deletes).await?;
        shared.cleared.fetch_add(count, Relaxed);
    }
    Ok(if scan.resting_slots().await? == Some(before) { Pass::Whole } else { Pass::Disturbed })
}

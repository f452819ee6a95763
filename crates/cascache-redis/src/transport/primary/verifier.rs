//! Whether the server at one address is a primary that can be trusted, and which history it has.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use cascache_core::{Error, ErrorKind};

use super::replication::Replicas;
use crate::client::Reply;
use crate::config::{Address, Stamps};
use crate::transport::link::{Context, Link, hidden_shards, inheritance};
use crate::transport::request::{Identity, ServerRole, not_the_primary};
use crate::transport::trace::{ConnectionEvent, trace};

/// What one address has answered to its identity probes so far.
#[derive(Default)]
pub(super) struct Verifier {
    latest: Option<Identity>,
    replicas: Replicas,
    may_be_deposed: bool,
}

/// Why the replies on a link cannot be used.
pub(super) enum Objection {
    Unfit(Error),
    /// The server has changed in a way that is only looked into on a new link.
    Outdated(Error),
}

impl Verifier {
    pub(super) fn has_seen_server(&self) -> bool {
        self.latest.is_some()
    }

    /// Who the server is, from its reply to the identity probe. It reports any failover that this shows.
    ///
    /// Only a Cluster node passes as a replica, since it tells where its keys have gone.
    pub(super) fn verify(
        &mut self,
        context: &Context,
        address: &Address,
        link: &Link,
        reply: &Reply,
    ) -> Result<Identity, Objection> {
        let target = &context.dialer.target;
        let stamps = context.options().stamps;
        if stamps == Stamps::Checked && context.has_hidden_shards.load(SeqCst) {
            return Err(Objection::Unfit(hidden_shards()));
        }
        let mut identity = stamps.read_identity(reply).map_err(Objection::Unfit)?;
        if identity.role == ServerRole::Replica && !target.is_cluster() {
            return Err(Objection::Unfit(not_the_primary()));
        }
        let has_first_stamp = link.first_identity.is_some_and(|it| it.stamp == identity.stamp);
        if (identity.may_need_replicas && !link.may_need_replicas())
            || (!has_first_stamp && target.is_cluster() && inheritance::is_possible(reply))
        {
            let message = "the server's replication has changed";
            return Err(Objection::Outdated(Error::new(ErrorKind::Unavailable, message)));
        }
        identity.stamp = link.own_stamp.filter(|_| has_first_stamp).unwrap_or(identity.stamp);

        let has_changed = |earlier: Identity| {
            earlier.role == ServerRole::Primary
                && (earlier.stamp != identity.stamp || identity.role == ServerRole::Replica)
        };
        if self.latest.replace(identity).is_some_and(has_changed) {
            trace(address, ConnectionEvent::PrimaryChanged);
            (context.on_failover)();
        }
        if target.is_sentinel() {
            self.check_not_deposed(context, address, reply).map_err(Objection::Unfit)?;
        }
        Ok(identity)
    }

    fn check_not_deposed(
        &mut self,
        context: &Context,
        address: &Address,
        reply: &Reply,
    ) -> Result<(), Error> {
        let may_be_deposed =
            self.replicas.some_are_lost(reply.as_str().unwrap_or_default(), Instant::now())
                && context.confirmed_primary.lock().as_ref() != Some(address);
        if !std::mem::replace(&mut self.may_be_deposed, may_be_deposed) && may_be_deposed {
            (context.on_failover)();
        }
        if may_be_deposed {
            let message = "the server has lost replicas and no majority of the URL's Sentinels names \
                           it as the primary, so it may have been replaced";
            return Err(Error::new(ErrorKind::Unavailable, message));
        }
        Ok(())
    }
}

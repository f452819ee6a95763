//! Whether the server at one address is a primary that can be trusted, and which history it has.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use cascache_core::{Error, ErrorKind};

use super::Stamp;
use super::context::Context;
use super::fitness::hidden_shards;
use super::replication::Replicas;
use super::trace::{Change, trace};
use crate::client::Reply;
use crate::config::{Address, Stamps};

/// What one address has answered to its identity probes so far.
#[derive(Default)]
pub(super) struct Verifier {
    stamp: Option<Stamp>,
    replicas: Replicas,
    may_be_deposed: bool,
}

impl Verifier {
    pub(super) fn has_seen_server(&self) -> bool {
        self.stamp.is_some()
    }

    /// The server's stamp, from its reply to the identity probe. It reports any failover that this shows.
    pub(super) fn verify(
        &mut self,
        context: &Context,
        address: &Address,
        identity: &Reply,
    ) -> Result<Stamp, Error> {
        let stamps = context.options().stamps;
        if stamps == Stamps::Checked && context.has_hidden_shards.load(SeqCst) {
            return Err(hidden_shards());
        }
        let stamp = stamps.read_identity(identity)?;
        if self.stamp.replace(stamp).is_some_and(|earlier| earlier != stamp) {
            trace(address, Change::PrimaryChanged);
            (context.on_failover)();
        }
        let may_be_deposed = context.dialer.target.is_sentinel()
            && self.replicas.some_are_lost(identity.as_str().unwrap_or_default(), Instant::now())
            && context.confirmed_primary.lock().as_ref() != Some(address);
        if !std::mem::replace(&mut self.may_be_deposed, may_be_deposed) && may_be_deposed {
            (context.on_failover)();
        }
        if may_be_deposed {
            let message = "the server has lost replicas and no majority of the URL's Sentinels names \
                           it as the primary, so it may have been replaced";
            return Err(Error::new(ErrorKind::Unavailable, message));
        }
        Ok(stamp)
    }
}

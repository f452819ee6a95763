//! What the tasks of one connection share.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};

use cascache_core::backend::Token;
use cascache_core::internal::Mutex;
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::dialer::Dialer;
use crate::config::{Address, Options};
use crate::transport::runtime::Timekeeper;

pub(crate) struct Context {
    pub(crate) dialer: Dialer,
    pub(crate) runtime: Handle,
    pub(crate) timekeeper: Arc<Timekeeper>,
    /// Called when a primary has been replaced, or may have been.
    pub(crate) on_failover: Box<dyn Fn() + Send + Sync>,
    /// Under Sentinel, the primary that a majority of the URL's Sentinels name just now.
    pub(crate) confirmed_primary: Mutex<Option<Address>>,
    /// Whether some server has turned out to spread keys over shards behind its address.
    pub(crate) has_hidden_shards: AtomicBool,
    refresh: watch::Sender<()>,
    /// Zero, and then random after each reconnect.
    salt: AtomicU64,
}

impl Context {
    pub(crate) fn new(
        dialer: Dialer,
        runtime: Handle,
        on_failover: Box<dyn Fn() + Send + Sync>,
    ) -> Self {
        let timekeeper = Timekeeper::new(runtime.clone(), dialer.options.timeout);
        Self {
            dialer,
            runtime,
            timekeeper,
            on_failover,
            confirmed_primary: Default::default(),
            has_hidden_shards: Default::default(),
            refresh: Default::default(),
            salt: Default::default(),
        }
    }

    pub(crate) fn options(&self) -> &Options {
        &self.dialer.options
    }

    /// Whether two keys may be on different servers, which run their commands in any order.
    pub(crate) fn is_sharded(&self) -> bool {
        self.dialer.target.is_cluster() || self.has_hidden_shards.load(SeqCst)
    }

    /// Asks for the primaries to be looked up again.
    pub(crate) fn refresh_topology(&self) {
        self.refresh.send_replace(());
    }

    pub(crate) fn refresh_requests(&self) -> watch::Receiver<()> {
        self.refresh.subscribe()
    }

    pub(crate) fn reconnected(&self) {
        self.salt.store(Token::mint().to_bits(), Relaxed);
    }

    pub(crate) fn salted(&self, id: Token) -> Token {
        Token::from_bits(id.to_bits() ^ self.salt.load(Relaxed))
    }
}

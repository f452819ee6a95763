//! [`Cache`]: policy over one typed store.

pub(crate) mod expiry;
mod fill;
pub(crate) mod guard;
mod invalidate;
mod load;
mod misses;
mod read;
pub(crate) mod write;

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use self::expiry::Expiry;
use self::guard::Guards;
use crate::backend::{Scope, Ttl};
use crate::flight::Flights;
use crate::hooks::EventKind;
use crate::key::check_key;
use crate::store::Store;
use crate::{Builder, Error, ErrorKind, Stats};

/// A cache of `V` by string key that never serves a value older than the last invalidation.
///
/// Clones are cheap and share everything. The backend is chosen in [`Builder::build`] and is no
/// part of the type. A key is 1 to 65,535 bytes of any UTF-8.
///
/// ```
/// # use cascache_core::{Cache, Error};
/// # async fn read_name(_: u32) -> Result<String, Error> { Ok("Ada".into()) }
/// # async fn rename(_: u32, _: &str) -> Result<(), Error> { Ok(()) }
/// # async fn example(names: Cache<String>) -> Result<(), Error> {
/// let name = names.get_or_load("42", || read_name(42)).await?;
///
/// rename(42, "Grace").await?; // commit first,
/// names.invalidate("42").await?; // then invalidate
/// # Ok(()) }
/// ```
///
/// Any future of a cache may be dropped at any point without breaking the promise. Do not carry a
/// cache across a `fork`: build it in the child.
pub struct Cache<V>(Arc<Core<V>>);

/// What the clones of a cache share. Its methods take keys as text.
struct Core<V> {
    store: Box<dyn Store<V>>,
    scope: Scope,
    flights: Flights<Option<V>>,
    expiry: Expiry<V>,
    guards: Guards<V>,
    hold_ttl: Ttl,
    enabled: bool,
    /// Set when `close` begins.
    closed: AtomicBool,
    /// Set when a call of `close` has run to its end.
    store_closed: AtomicBool,
}

impl<V: Clone + Send + Sync + 'static> Cache<V> {
    /// Starts to build a cache. Caches of one `namespace` invalidate each other if they share their
    /// versions: on one Redis, or in one [`LocalGenStore`](crate::LocalGenStore).
    pub fn builder(namespace: impl Into<String>) -> Builder<V> {
        Builder::new(namespace.into())
    }

    pub(crate) fn new(
        store: Box<dyn Store<V>>,
        scope: Scope,
        expiry: Expiry<V>,
        guards: Guards<V>,
        hold_ttl: Ttl,
        enabled: bool,
    ) -> Self {
        let (flights, closed, store_closed) =
            (Flights::new(scope.clone()), false.into(), false.into());
        Self(Arc::new(Core {
            store,
            scope,
            flights,
            expiry,
            guards,
            hold_ttl,
            enabled,
            closed,
            store_closed,
        }))
    }

    /// The namespace it was built with.
    pub fn namespace(&self) -> &str {
        self.0.scope.namespace()
    }

    /// Whether it was built [enabled](Builder::enabled).
    pub fn is_enabled(&self) -> bool {
        self.0.enabled
    }

    /// What it has done so far.
    pub fn stats(&self) -> Stats {
        self.0.scope.counters().snapshot()
    }

    /// Closes the cache and all its clones. From then on the loading reads just load, and other
    /// operations fail with [`ErrorKind::Closed`]. Closing again does nothing, unless the first
    /// call was cancelled: then this one finishes its work.
    ///
    /// # Errors
    ///
    /// On Redis it first waits, within a deadline, for failed invalidations to be retried. The
    /// error [names](Error::unconfirmed_keys) those that are left.
    pub async fn close(&self) -> Result<(), Error> {
        self.0.closed.store(true, Ordering::SeqCst);
        if self.0.store_closed.load(Ordering::SeqCst) {
            return Ok(());
        }
        let closed = self.0.store.close().await;
        self.0.store_closed.store(true, Ordering::SeqCst);
        closed
    }

    /// What it has done since the last call of this, on any clone.
    #[doc(hidden)]
    pub fn take_new_stats(&self) -> Stats {
        self.0.scope.counters().take_new()
    }

    #[cfg(test)]
    pub(crate) fn has_no_flights(&self) -> bool {
        self.0.flights.is_empty()
    }
}

impl<V> Core<V> {
    #[inline]
    fn is_serving(&self) -> bool {
        self.enabled && !self.closed.load(Ordering::SeqCst)
    }

    fn check_open(&self) -> Result<(), Error> {
        if self.closed.load(Ordering::SeqCst) {
            return Err(Error::new(ErrorKind::Closed, "the cache has been closed"));
        }
        Ok(())
    }

    fn check_key(&self, key: &str) -> Result<(), Error> {
        check_key(key).inspect_err(|error| self.scope.report(EventKind::Uncacheable, error))
    }

    fn check(&self, keys: &[&str]) -> Result<(), Error> {
        self.check_open()?;
        keys.iter().try_for_each(|key| self.check_key(key))
    }
}

/// Each key once, in the order of first appearance.
fn distinct<K: AsRef<str>>(keys: &[K]) -> Vec<&str> {
    let mut seen =
        HashSet::with_capacity_and_hasher(keys.len(), foldhash::fast::RandomState::default());
    let mut distinct = Vec::with_capacity(keys.len());
    distinct.extend(keys.iter().map(K::as_ref).filter(|key| seen.insert(*key)));
    distinct
}

/// The one answer to a request for one key.
fn only<T>(mut answers: Vec<T>) -> T {
    answers.pop().expect("a store answers once for each key")
}

impl<V> Clone for Cache<V> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<V> fmt::Debug for Cache<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache")
            .field("namespace", &self.0.scope.namespace())
            .field("enabled", &self.0.enabled)
            .finish_non_exhaustive()
    }
}

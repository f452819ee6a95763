//! [`Cache`]: policy over one typed store.
//!
//! A read takes these steps, and stops at the first that gives it a value.
//!
//! | Step | File | What it does |
//! |---|---|---|
//! | *peek* | `lookup` | Returns a hit from process memory, if that needs no waiting. |
//! | *look up* | `lookup` | Passes the gates, fetches from the store, checks the sources, and asks the guards. Each of these can only turn a hit into a miss. |
//! | *share* | `misses` | Waits for another caller's load of the same version, and takes its result. |
//! | *load* | `load`, `load_many` | Runs the caller's loader, while a recorder notes what that reads. |
//! | *fill* | `misses`, `fill` | Stores the value if its version is still there, and hands it to the waiters. |
//!
//! They all keep one rule: **a value counts only if what it was loaded under is found current after the
//! read began.** For a plain value that is its version. For a derived one it is also the versions of its
//! sources, so a lookup checks those, and so does a caller who shares a load that began before it came.
//! The gate of a followed database comes first: it shows that the commits up to `max_lag` ago have
//! already deleted their versions, and the other steps then need know nothing of the database.
//!
//! An `audit` runs the loader after a hit, to compare. `derive` and `read` are further ways in.

mod audit;
pub(crate) mod derive;
mod erased;
pub(crate) mod expiry;
mod fill;
pub(crate) mod guard;
mod invalidate;
mod load;
mod load_many;
mod lookup;
mod misses;
mod read;
mod source_check;

use std::fmt;
use std::marker::PhantomData;
use std::ops::Deref;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use self::expiry::TtlPolicy;
use self::guard::Guards;
use self::misses::Loaded;
use crate::audit::Audit;
use crate::backend::{Scope, Ttl};
use crate::derived::{Declared, KnownSources, LoaderKind};
use crate::erased::AnyCache;
use crate::flight::Flights;
use crate::follow::{Followable, FollowingCache, Gate, Gates};
use crate::hooks::EventKind;
use crate::key::check_key;
use crate::open_writes::OpenWrites;
use crate::store::{Levels, Store};
use crate::sync::Mutex;
use crate::{Error, Key, Stats};

/// A cache of `V` that never serves a value older than the last invalidation.
///
/// Clones are cheap and share everything. The backend is chosen in [`build`](crate::Builder::build) and is no
/// part of the type. A key is 1 to 65,535 bytes of any UTF-8, or for a [typed handle](Self::keyed)
/// any [`Key`] whose text is.
///
/// ```
/// # use cascache::{Cache, Error};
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
/// | To | Call |
/// |---|---|
/// | read, and load on a miss | [`get_or_load`](Self::get_or_load), [`get_or_load_many`](Self::get_or_load_many) |
/// | build a value from other cached ones | [`get_or_derive`](Self::get_or_derive) |
/// | read with no loader | [`get`](Self::get), [`get_many`](Self::get_many) |
/// | report a write | [`invalidate`](Self::invalidate), [`write_with`](Self::write_with), [`Changes`](crate::Changes) |
/// | store by hand | [`snapshot_version`](Self::snapshot_version), then [`set_if_version`](Self::set_if_version) |
///
/// Any future of a cache may be dropped at any point without breaking the promise. Do not carry a
/// cache across a `fork`: build it in the child.
pub struct Cache<V, K: ?Sized = str>(Arc<Core<V>>, PhantomData<fn() -> Box<K>>);

/// The builder's options that no store needs.
pub(crate) struct Policy<V> {
    pub(crate) expiry: TtlPolicy<V>,
    pub(crate) guards: Guards<V>,
    pub(crate) sources: Declared,
    pub(crate) audit: Option<Box<Audit<V>>>,
    pub(crate) hold_ttl: Ttl,
    pub(crate) enabled: bool,
}

/// What the clones and the typed handles of a cache share.
struct Core<V> {
    store: Box<dyn Store<V>>,
    scope: Scope,
    /// Behind a trait object, so that `Cache<V>` is `Send` and `Sync` with no bound `V: Sync`.
    flights: Box<dyn Deref<Target = Flights<Loaded<V>>> + Send + Sync>,
    expiry: TtlPolicy<V>,
    guards: Guards<V>,
    sources: Declared,
    /// Only where the sources of a value cost a round trip to learn.
    known_sources: Option<KnownSources>,
    audit: Option<Box<Audit<V>>>,
    writes: Arc<OpenWrites>,
    /// Set before `build` returns, unless there are none.
    gates: OnceLock<Gates>,
    /// Whether a hit needs neither its sources checked nor a guard.
    is_plain: bool,
    hold_ttl: Ttl,
    enabled: bool,
    /// Set when `close` begins.
    closed: AtomicBool,
    /// Set when a call of `close` has run to its end.
    store_closed: AtomicBool,
    /// What the cache has last added to gauges, which takes itself back when it is dropped.
    gauged: Mutex<Option<Box<dyn Send>>>,
}

impl<V: Clone + Send + Sync + 'static> Cache<V> {
    pub(crate) fn new(store: Box<dyn Store<V>>, scope: Scope, policy: Policy<V>) -> Self {
        let Policy { expiry, guards, sources, audit, hold_ttl, enabled } = policy;
        let flights = Box::new(Box::new(Flights::new(scope.clone())));
        let is_plain = guards.is_empty() && sources.is_empty();
        let core = Core {
            known_sources: (store.is_shared() && scope.has_sources()).then(KnownSources::new),
            writes: OpenWrites::of(store.id(), scope.namespace()),
            store,
            scope,
            flights,
            expiry,
            guards,
            sources,
            audit,
            gates: OnceLock::new(),
            is_plain,
            hold_ttl,
            enabled,
            closed: AtomicBool::new(false),
            store_closed: AtomicBool::new(false),
            gauged: Mutex::default(),
        };
        Self(Arc::new(core), PhantomData)
    }

    /// Starts to follow `tables`, and puts its own gate beside the `gates` of its sources.
    pub(crate) fn follow(
        &self,
        tables: &[Box<dyn Followable>],
        mut gates: Gates,
    ) -> Result<(), Error> {
        if let Some(first) = tables.first() {
            let gate = Arc::new(Gate::new(self.0.scope.clone()));
            let cache = FollowingCache {
                cache: Arc::downgrade(&self.erased()),
                gate: Arc::clone(&gate),
                shared_cursor: self.0.store.shared_cursor(),
            };
            gates.add(&gate, &first.follow(tables, cache)?);
        }
        if !gates.is_empty() {
            self.0.gates.get_or_init(|| gates);
        }
        Ok(())
    }
}

impl<V: Clone + Send + Sync + 'static, K: ?Sized> Cache<V, K> {
    /// A handle on the same cache whose keys are of the type `T`.
    ///
    /// ```
    /// # use std::collections::HashMap;
    /// # use cascache::{Cache, Error};
    /// # async fn read_names(_: Vec<u64>) -> Result<Vec<(u64, String)>, Error> { Ok(vec![]) }
    /// # async fn example(names: Cache<String>) -> Result<(), Error> {
    /// let names: Cache<String, u64> = names.keyed();
    /// let all: HashMap<u64, String> = names.get_or_load_many(&[1, 2], read_names).await?;
    /// names.invalidate(&1).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// ```compile_fail,E0277
    /// # async fn example(names: cascache::Cache<String, u64>) {
    /// names.invalidate_many(&["1"]).await; // this cache's keys are `u64`, not `&str`
    /// # }
    /// ```
    pub fn keyed<T: Key + ?Sized>(&self) -> Cache<V, T> {
        Cache(Arc::clone(&self.0), PhantomData)
    }

    pub(crate) fn erased(&self) -> Arc<dyn AnyCache> {
        self.0.clone()
    }

    pub(crate) fn sources(&self) -> &Declared {
        &self.0.sources
    }

    pub(crate) fn gates(&self) -> Option<&Gates> {
        self.0.gates.get()
    }

    /// The namespace it was built with. [`builder`](Cache::builder) has an example.
    pub fn namespace(&self) -> &str {
        self.0.scope.namespace()
    }

    /// Whether it was built [enabled](crate::Builder::enabled). [`builder`](Cache::builder) has an
    /// example.
    pub fn is_enabled(&self) -> bool {
        self.0.enabled
    }

    /// What it has done so far.
    ///
    /// ```
    /// # fn example(prices: cascache::Cache<u32>) {
    /// let stats = prices.stats();
    /// println!("{} hits, {} misses", stats.hits, stats.misses);
    /// # }
    /// ```
    pub fn stats(&self) -> Stats {
        self.0.scope.counters().snapshot()
    }

    /// How far behind its database it may be: the time since its latest catch-up began, or that of
    /// the source which is furthest behind. `None` if neither it nor a source
    /// [follows](crate::Builder::follows) a table.
    ///
    /// ```
    /// # fn example(prices: cascache::Cache<u32>) {
    /// let is_behind = prices.lag().is_some_and(|lag| lag.as_secs() >= 5);
    /// # }
    /// ```
    pub fn lag(&self) -> Option<Duration> {
        self.gates()?.lag()
    }

    /// Closes the cache and all its clones. From then on the loading reads just load, and other
    /// operations fail with [`ErrorKind::Closed`](crate::ErrorKind::Closed). Closing again does nothing.
    ///
    /// ```
    /// # use cascache::{Cache, Error};
    /// # async fn example(prices: Cache<u32>) -> Result<(), Error> {
    /// if let Err(error) = prices.close().await {
    ///     eprintln!("others may still serve {:?}", error.unconfirmed_keys());
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// On Redis it first waits, within a deadline, for failed invalidations to be retried. The
    /// error [names](Error::unconfirmed_keys) those that are left.
    ///
    /// # Cancellation
    ///
    /// The cache stays closed. The next call finishes the work.
    pub async fn close(&self) -> Result<(), Error> {
        self.0.settle_suspects().await;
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

    /// Lets `report` add the cache's levels to gauges. What it returns is dropped before the next report,
    /// or with the cache.
    #[doc(hidden)]
    pub fn report_levels<R: Send + 'static>(&self, report: impl FnOnce(Levels) -> R) {
        let levels = self.0.store.levels();
        let mut gauged = self.0.gauged.lock();
        *gauged = None;
        *gauged = Some(Box::new(report(levels)));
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

    /// Whether a read that begins now may use the store: every database that its values come from has
    /// been followed closely enough.
    async fn pass_gates(&self) -> bool {
        match self.gates.get() {
            Some(gates) => gates.pass().await,
            None => true,
        }
    }

    /// What a plain loader returns has no list of sources, so a cache with sources cannot use it.
    fn has_use_for(&self, kind: LoaderKind) -> bool {
        kind == LoaderKind::Deriving || !self.scope.has_sources()
    }

    fn check_open(&self) -> Result<(), Error> {
        if self.closed.load(Ordering::SeqCst) {
            return Err(Error::closed());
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

/// The one answer to a request for one key.
fn only<T>(mut answers: Vec<T>) -> T {
    answers.pop().expect("a store answers once for each key")
}

impl<V, K: ?Sized> Clone for Cache<V, K> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0), PhantomData)
    }
}

impl<V, K: ?Sized> fmt::Debug for Cache<V, K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache")
            .field("namespace", &self.0.scope.namespace())
            .field("enabled", &self.0.enabled)
            .finish_non_exhaustive()
    }
}

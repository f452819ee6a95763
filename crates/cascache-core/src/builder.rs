use std::error::Error as StdError;
use std::fmt;
use std::time::Duration;

use crate::audit::{Audit, Comparison};
use crate::backend::{CostInput, Scope, Settings, Ttl};
use crate::cache::Policy;
use crate::cache::expiry::TtlPolicy;
use crate::cache::guard::Guards;
use crate::derived::Declared;
use crate::follow::{Followable, Gates};
use crate::key::check_namespace;
use crate::{Cache, Clock, Error, Hooks, IntoStore, Verdict};

/// The options of a [`Cache`], from [`Cache::builder`]. [`build`](Self::build) checks them.
///
/// ```
/// use std::time::Duration;
/// use cascache::Cache;
///
/// // Keep rows for an hour, and "not found" for five seconds.
/// let builder = Cache::<Option<String>>::builder("user")
///     .ttl(Duration::from_secs(3_600))
///     .ttl_for(|user| user.is_none().then_some(Duration::from_secs(5)))
///     .ttl_jitter(0.1);
/// ```
#[must_use]
pub struct Builder<V> {
    namespace: String,
    settings: Settings,
    expiry: TtlPolicy<V>,
    guards: Guards<V>,
    sources: Declared,
    /// Those of the sources.
    gates: Gates,
    tables: Vec<Box<dyn Followable>>,
    /// The share of hits, and how to compare.
    audit: Option<(f64, Comparison<V>)>,
    audit_grace: Duration,
    hold_ttl: Duration,
    enabled: bool,
}

impl<V: Clone + Send + Sync + 'static> Cache<V> {
    /// Starts to build a cache. Caches of one `namespace` invalidate each other if they share their
    /// versions: on one Redis, or in one [`LocalGenStore`](crate::LocalGenStore).
    ///
    /// ```
    /// use cascache::{Cache, MemoryStore};
    ///
    /// let prices: Cache<u32> = Cache::builder("price").build(MemoryStore::new(10_000))?;
    /// assert_eq!((prices.namespace(), prices.is_enabled()), ("price", true));
    /// # Ok::<(), cascache::Error>(())
    /// ```
    pub fn builder(namespace: impl Into<String>) -> Builder<V> {
        Builder::new(namespace.into())
    }
}

impl<V: Clone + Send + Sync + 'static> Builder<V> {
    fn new(namespace: String) -> Self {
        Self {
            namespace,
            settings: Settings::default(),
            expiry: TtlPolicy { ttl_for: None, jitter: 0.0 },
            guards: Guards { single: None, batch: None },
            sources: Declared::default(),
            gates: Gates::default(),
            tables: Vec::new(),
            audit: None,
            audit_grace: Duration::from_secs(10),
            hold_ttl: Duration::from_secs(10),
            enabled: true,
        }
    }

    /// How long values are kept: 10 minutes by default. A TTL only frees memory; reads are safe
    /// however long it is.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.settings.ttl = ttl;
        self
    }

    /// Chooses a TTL from the value. `None` stands for the default.
    pub fn ttl_for(mut self, ttl: impl Fn(&V) -> Option<Duration> + Send + Sync + 'static) -> Self {
        self.expiry.ttl_for = Some(Box::new(ttl));
        self
    }

    /// Shortens each TTL at random by up to this fraction, so that values loaded together do not
    /// expire together. At least 0, the default, and below 1. A TTL given in a call is left as it is.
    pub fn ttl_jitter(mut self, fraction: f64) -> Self {
        self.expiry.jitter = fraction;
        self
    }

    /// Has the database itself say when to invalidate: each row of `table` that anybody inserts,
    /// updates or deletes invalidates its key. Call it once for each table that the loader reads.
    ///
    /// While the cache is further behind than the database's `max_lag`, reads miss and store nothing.
    /// So do those of every cache that has this one as a [source](Self::source). See `Postgres`, under
    /// the feature `postgres`.
    pub fn follows(mut self, table: impl Followable) -> Self {
        self.tables.push(Box::new(table));
        self
    }

    /// Declares that values of this cache may be [derived](Cache::get_or_derive) from `cache`, and so
    /// from the sources of that one.
    ///
    /// A cache with sources stores only what `get_or_derive` returns, and each of its reads checks
    /// every source of the value. If it is shared between processes, its sources must be too.
    ///
    /// A value that was stored by a deploy with other sources, or with other
    /// [schemas](Self::schema) of them, is a miss.
    pub fn source<W: Clone + Send + Sync + 'static, K: ?Sized>(
        mut self,
        cache: &Cache<W, K>,
    ) -> Self {
        self.sources.add(cache.erased(), cache.sources());
        if let Some(gates) = cache.gates() {
            self.gates.add_all(gates);
        }
        self
    }

    /// Declares this cache as a [source](Self::source) of its own, so that the value of one key may
    /// be derived from those of others: a folder's from its parent's, say.
    pub fn source_self(mut self) -> Self {
        self.sources.add_self();
        self
    }

    /// Finds the writes that nobody reported: this `share` of hits, from 0 to 1, also runs the caller's
    /// loader, and compares.
    ///
    /// A value that differs, and still hits after the [`audit_grace`](Self::audit_grace), is reported as
    /// [`Stale`](crate::hooks::EventKind::Stale) and invalidated. The cache has no task of its own, so the
    /// first read of any key after the grace does that.
    ///
    /// An audited read takes as long as a miss. It returns the cached value, also if the load fails.
    /// An audited [`get_or_derive`](Cache::get_or_derive) audits the sources that it reads.
    ///
    /// ```
    /// use cascache::Cache;
    /// use cascache::hooks::{Event, EventKind};
    ///
    /// let builder = Cache::<u32>::builder("stock").audit(0.001).hooks(|event: &Event<'_>| {
    ///     if event.kind() == EventKind::Stale {
    ///         eprintln!("a write has not invalidated {:?}", event.key());
    ///     }
    /// });
    /// ```
    pub fn audit(self, share: f64) -> Self
    where
        V: PartialEq,
    {
        self.audit_with(share, V::eq)
    }

    /// [`audit`](Self::audit) with a comparison of your own. It gets the cached value and then the
    /// loaded one, and tells whether they are the same. Let it skip what may differ with no write, such
    /// as the time of loading, or a field that the codec leaves out.
    pub fn audit_with(
        mut self,
        share: f64,
        are_equal: impl Fn(&V, &V) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.audit = Some((share, Box::new(are_equal)));
        self
    }

    /// How long the [audit](Self::audit) gives a writer to invalidate after its commit: 10 s by default.
    /// Where tables are [followed](Self::follows), it is at least their `max_lag`.
    pub fn audit_grace(mut self, grace: Duration) -> Self {
        self.audit_grace = grace;
        self
    }

    /// Numbers the shape of the values: 0 by default. Raise it when a deploy changes the cached type.
    /// A value that was stored under another number is a miss, even if it would decode, while caches
    /// of all numbers still invalidate each other.
    pub fn schema(mut self, number: u32) -> Self {
        self.settings.schema = number;
        self
    }

    /// How long a shared load may run before the longest waiter starts its own beside it. More follow
    /// at doubling intervals, and nobody waits longer than 15 times this. The first result serves them
    /// all.
    ///
    /// By default it is twice as long as this cache's slowest recent load, from 1 s to 10 s.
    pub fn hedge_after(mut self, time: Duration) -> Self {
        self.settings.hedge_after = Some(time);
        self
    }

    /// With `false`, reads miss and nothing is stored. Invalidations and holds still go through,
    /// since other processes may be enabled.
    pub fn enabled(mut self, enabled: bool) -> Self {
        self.enabled = enabled;
        self
    }

    /// The most bytes that an encoded value may have: 16 MiB by default, 512 MiB at most.
    pub fn max_value_size(mut self, bytes: usize) -> Self {
        self.settings.max_value_size = bytes;
        self
    }

    /// How long the hold of [`write_with`](Cache::write_with) lasts unless it is lifted: 10 s by
    /// default. Make it longer than any write can take.
    pub fn hold_ttl(mut self, ttl: Duration) -> Self {
        self.hold_ttl = ttl;
        self
    }

    /// What an entry counts against the capacity of a [`Provider`](crate::Provider). By default,
    /// the bytes of its key and frame.
    pub fn cost(mut self, cost: impl Fn(&CostInput<'_>) -> u64 + Send + Sync + 'static) -> Self {
        self.settings.cost = Box::new(cost);
        self
    }

    /// Adds a receiver of events, beside any added before.
    pub fn hooks(mut self, hooks: impl Hooks) -> Self {
        self.settings.hooks.push(Box::new(hooks));
        self
    }

    /// Replaces the clock by which entries in this process expire and waiters hedge. Redis keeps its own time, and
    /// so does a provider: `QuickCacheProvider` has a `clock` of its own.
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.settings.clock = Some(Box::new(clock));
        self
    }

    /// Checks each hit, given its key and a clone of its value, before it is served. A rejection or
    /// an error deletes the entry and makes the read a miss. Freshly loaded values are not checked.
    ///
    /// Many-key reads call it for each hit, unless there is a [`batch_guard`](Self::batch_guard).
    ///
    /// ```
    /// use cascache::{Cache, Verdict};
    ///
    /// let builder = Cache::<u32>::builder("stock").guard(|_key, units| async move {
    ///     Ok::<_, std::io::Error>(if units > 0 { Verdict::Accept } else { Verdict::Reject })
    /// });
    /// ```
    pub fn guard<F, Fut, E>(mut self, guard: F) -> Self
    where
        F: Fn(String, V) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<Verdict, E>> + Send + 'static,
        E: Into<Box<dyn StdError + Send + Sync>>,
    {
        self.guards.single = Some(Box::new(move |key, value| {
            let verdict = guard(key, value);
            Box::pin(async { verdict.await.map_err(Into::into) })
        }));
        self
    }

    /// Checks all the hits of a read in one call, and names the keys to reject. An error rejects
    /// them all.
    ///
    /// Reads of one key call it too, unless there is a [`guard`](Self::guard).
    pub fn batch_guard<F, Fut, E>(mut self, guard: F) -> Self
    where
        F: Fn(Vec<(String, V)>) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<Vec<String>, E>> + Send + 'static,
        E: Into<Box<dyn StdError + Send + Sync>>,
    {
        self.guards.batch = Some(Box::new(move |hits| {
            let rejected = guard(hits);
            Box::pin(async { rejected.await.map_err(Into::into) })
        }));
        self
    }

    /// Builds the cache on `store`.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Config`](crate::ErrorKind::Config), naming the option that is out of range, the
    /// source that cannot be one, or the table that is named wrongly.
    pub fn build(mut self, store: impl IntoStore<V>) -> Result<Cache<V>, Error> {
        check_namespace(&self.namespace)?;
        Ttl::from_option("ttl", self.settings.ttl)?;
        if let Some(time) = &mut self.settings.hedge_after {
            *time = Ttl::from_option("hedge_after", *time)?.as_duration();
        }
        let hold_ttl = Ttl::from_option("hold_ttl", self.hold_ttl)?;
        if !(0.0..1.0).contains(&self.expiry.jitter) {
            return Err(Error::bad_option("ttl_jitter", "must be at least 0 and below 1"));
        }
        if !(1..=512 << 20).contains(&self.settings.max_value_size) {
            return Err(Error::bad_option("max_value_size", "must be from 1 byte to 512 MiB"));
        }
        if self.audit.as_ref().is_some_and(|(share, _)| !(0.0..=1.0).contains(share)) {
            return Err(Error::bad_option("audit", "needs a share from 0 to 1"));
        }
        self.sources.check_namespaces(&self.namespace)?;
        self.settings.declaration = self.sources.digest();
        let scope = Scope::with_settings(self.namespace, self.settings);
        let store = store.into_store(scope.clone())?;
        if store.is_shared() {
            self.sources.check_all_are_shared()?;
        }
        let Self { expiry, guards, sources, enabled, .. } = self;
        let audit = (self.audit)
            .map(|(share, are_equal)| Box::new(Audit::new(share, self.audit_grace, are_equal)));
        let policy = Policy { expiry, guards, sources, audit, hold_ttl, enabled };
        let cache = Cache::new(store, scope, policy);
        cache.follow(&self.tables, self.gates)?;
        Ok(cache)
    }
}

impl<V> fmt::Debug for Builder<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("namespace", &self.namespace).finish_non_exhaustive()
    }
}

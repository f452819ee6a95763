use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use cascache_wire::internal::Metadata;

use super::{BoxFuture, CostInput, Token, Ttl};
use crate::clock::SystemClock;
use crate::hooks::{Event, EventKind, Hooks, Reason};
use crate::key::KeySpace;
use crate::load_times::LoadTimes;
use crate::stats::{Counter, StatCounters};
use crate::sync::Mutex;
use crate::{Bytes, Clock, Codec, Error, ErrorKind};

const LEAST_HEDGE_AFTER: Duration = Duration::from_secs(1);
/// How many namespaces a cache reports its loaders to read untracked, at most.
const MAX_UNTRACKED: usize = 256;

type CostFn = Box<dyn Fn(&CostInput<'_>) -> u64 + Send + Sync>;

/// The builder's options that stores need.
pub(crate) struct Settings {
    pub(crate) ttl: Duration,
    /// `None` to follow the times of loads.
    pub(crate) hedge_after: Option<Duration>,
    pub(crate) schema: u32,
    /// The digest of the declared sources, if there are any.
    pub(crate) declaration: Option<u64>,
    pub(crate) max_value_size: usize,
    pub(crate) cost: CostFn,
    /// `None` for the system's.
    pub(crate) clock: Option<Box<dyn Clock>>,
    pub(crate) hooks: Vec<Box<dyn Hooks>>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            ttl: Duration::from_secs(600),
            hedge_after: None,
            schema: 0,
            declaration: None,
            max_value_size: 16 << 20,
            cost: Box::new(|input| (input.key.len() + input.bytes.len()) as u64),
            clock: None,
            hooks: Vec::new(),
        }
    }
}

/// The cache on whose behalf a backend is called: its namespace, its clock and its hooks.
#[derive(Clone)]
pub struct Scope(Arc<Inner>);

struct Inner {
    id: Token,
    namespace: String,
    version_names: KeySpace,
    settings: Settings,
    plain_metadata: Bytes,
    counters: StatCounters,
    load_times: LoadTimes,
    /// The namespaces that its loaders have been reported to read untracked.
    untracked: Mutex<HashSet<String>>,
}

impl Scope {
    /// A scope with the default options, to use a backend without a cache.
    pub fn new(namespace: impl Into<String>) -> Self {
        Self::with_settings(namespace.into(), Settings::default())
    }

    /// The same with a schema number, so that its values have metadata.
    #[doc(hidden)]
    pub fn with_schema(namespace: impl Into<String>, schema: u32) -> Self {
        Self::with_settings(namespace.into(), Settings { schema, ..Settings::default() })
    }

    pub(crate) fn with_settings(namespace: String, settings: Settings) -> Self {
        let version_names = KeySpace::new("cas:v1:gen", &namespace);
        let plain_metadata = Metadata::encode_plain(settings.schema).into();
        Self(Arc::new(Inner {
            id: Token::mint(),
            namespace,
            version_names,
            settings,
            plain_metadata,
            counters: StatCounters::default(),
            load_times: LoadTimes::default(),
            untracked: Mutex::default(),
        }))
    }

    /// The cache's namespace. Equal keys of different namespaces are different keys.
    #[inline]
    pub fn namespace(&self) -> &str {
        &self.0.namespace
    }

    /// The time on the cache's [`Clock`].
    #[inline]
    pub fn now(&self) -> Duration {
        self.clock().now()
    }

    /// The time on this cache's clock, given that it is `now` on that of `other`.
    #[inline]
    pub(crate) fn now_given(&self, other: &Self, now: Duration) -> Duration {
        match (&self.0.settings.clock, &other.0.settings.clock) {
            (None, None) => now,
            _ => self.now(),
        }
    }

    #[inline]
    fn clock(&self) -> &dyn Clock {
        self.0.settings.clock.as_deref().unwrap_or(&SystemClock)
    }

    /// An event of this cache, to [`emit`](Self::emit).
    pub fn event(&self, kind: EventKind) -> Event<'_> {
        Event::new(self.namespace(), kind)
    }

    /// Counts `event` in the cache's stats and hands it to the hooks.
    pub fn emit(&self, event: Event<'_>) {
        match event.kind() {
            EventKind::FillLost | EventKind::FillRejected => self.count(Counter::RefusedFill, 1),
            EventKind::Healed(Reason::GuardFailed) => self.count(Counter::Error, 1),
            EventKind::Healed(_) | EventKind::BatchRejected(_) => {}
            EventKind::Stale | EventKind::UntrackedRead => {}
            _ => self.count(Counter::Error, event.error().is_some().into()),
        }
        for hooks in &self.0.settings.hooks {
            hooks.on_event(&event);
        }
    }

    /// Tells this cache from every other, in any process.
    #[doc(hidden)]
    pub fn id(&self) -> Token {
        self.0.id
    }

    /// The names under which this namespace's versions are kept.
    #[doc(hidden)]
    pub fn version_names(&self) -> &KeySpace {
        &self.0.version_names
    }

    #[inline]
    pub(crate) fn settings(&self) -> &Settings {
        &self.0.settings
    }

    pub(crate) fn sleep_until(&self, deadline: Duration) -> BoxFuture<'_, ()> {
        self.clock().sleep_until(deadline)
    }

    /// The metadata of a value with no list of sources.
    pub(crate) fn plain_metadata(&self) -> &Bytes {
        &self.0.plain_metadata
    }

    pub(crate) fn counters(&self) -> &StatCounters {
        &self.0.counters
    }

    #[inline]
    pub(crate) fn count(&self, counter: Counter, count: usize) {
        self.0.counters.add(counter, count);
    }

    pub(crate) fn report(&self, kind: EventKind, error: &Error) {
        self.emit(self.event(kind).with_error(error));
    }

    /// Notes that a loader of this cache reads `source` untracked, and tells whether that is news.
    pub(crate) fn is_first_untracked_read(&self, source: &Self) -> bool {
        let mut known = self.0.untracked.lock();
        !known.contains(source.namespace())
            && known.len() < MAX_UNTRACKED
            && known.insert(source.namespace().to_owned())
    }

    /// How long a load is worth waiting for, going by the recent ones, and at `least`.
    #[doc(hidden)]
    pub fn patience(&self, least: Duration) -> Duration {
        self.0.load_times.patience(least)
    }

    pub(crate) fn observe_load(&self, took: Duration) {
        self.0.load_times.observe(took);
    }

    pub(crate) fn hedge_after(&self) -> Duration {
        self.0.settings.hedge_after.unwrap_or_else(|| self.patience(LEAST_HEDGE_AFTER))
    }

    pub(crate) fn default_ttl(&self) -> Ttl {
        Ttl::new(self.0.settings.ttl)
    }

    /// Encodes `value`, within the cache's size limit.
    pub(crate) fn encode<V>(&self, codec: &impl Codec<V>, value: &V) -> Result<Vec<u8>, Error> {
        let payload = codec.encode(value)?;
        let len = payload.len();
        let limit = self.0.settings.max_value_size;
        if len > limit {
            let message =
                format!("the value has {len} bytes, over the `max_value_size` of {limit}");
            return Err(Error::new(ErrorKind::ValueTooLarge, message));
        }
        Ok(payload)
    }
}

impl fmt::Debug for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scope").field("namespace", &self.namespace()).finish_non_exhaustive()
    }
}

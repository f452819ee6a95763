//! The ways to get a [`Redis`].

#[cfg(any(feature = "fred", feature = "redis-rs"))]
mod configured_like;
mod security;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use cascache_core::{Error, ErrorKind};

use crate::client::Client;
use crate::config::{Address, CredentialSource, Options, Stamps, Target, Tls};
use crate::handle::Redis;
use crate::transport::{AnyClient, Dialer, Runtime};

/// The options of a [`Redis`] connection, from [`Redis::builder`].
///
/// ```no_run
/// use std::time::Duration;
/// use cascache::Redis;
///
/// # async fn example() -> Result<(), cascache::Error> {
/// let redis = Redis::builder("redis://127.0.0.1:6379")
///     .timeout(Duration::from_millis(250))
///     .connect_lazy()?;
/// # Ok(()) }
/// ```
#[must_use]
pub struct RedisBuilder {
    target: Result<Target, Error>,
    client: Option<Arc<dyn AnyClient>>,
    tls: Tls,
    credential_source: Option<CredentialSource>,
    options: Options,
    runtime: fn() -> Result<Runtime, Error>,
}

impl Redis {
    /// Connects with the default options, through fred.
    ///
    /// | Deployment | URL |
    /// |---|---|
    /// | Standalone | `redis://[user:password@]host[:port][/database]` |
    /// | Cluster | `redis-cluster://[user:password@]host:port[/database][?node=host:port&node=..]` |
    /// | Sentinel | `redis-sentinel://[user:password@]host:port[/database]?sentinelServiceName=name[&node=host:port][&sentinelUsername=..][&sentinelPassword=..]` |
    /// | A Unix socket | `unix://[user:password@]/path[?db=database]` |
    ///
    /// Percent-encode the password. For TLS, write `rediss` in place of `redis`. `valkey` and `valkeys` mean the same.
    ///
    /// # Errors
    ///
    /// As for [`RedisBuilder::connect`].
    pub async fn connect(url: &str) -> Result<Self, Error> {
        Self::builder(url).connect().await
    }

    /// Starts to set the options of a connection to [`url`](Self::connect).
    pub fn builder(url: &str) -> RedisBuilder {
        RedisBuilder::new(Target::parse(url))
    }
}

impl RedisBuilder {
    fn new(target: Result<Target, Error>) -> Self {
        Self {
            target,
            client: Default::default(),
            tls: Default::default(),
            credential_source: Default::default(),
            options: Default::default(),
            runtime: Runtime::current,
        }
    }

    /// The client library to use. Without this it is always fred, whichever features are on.
    pub fn client(mut self, client: impl Client) -> Self {
        self.client = Some(Arc::new(Arc::new(client)));
        self
    }

    /// Runs the connection on a thread of its own, in place of the Tokio runtime that connects.
    ///
    /// It then needs no runtime from the caller, and goes on working when that runtime ends or its
    /// workers block. That suits synchronous programs, and caches in statics that several test
    /// runtimes share. The price is a hop between threads for each request. The thread ends once the
    /// connection and its caches have been dropped and their invalidations are confirmed.
    ///
    /// ```no_run
    /// let redis = cascache::Redis::builder("redis://127.0.0.1:6379").own_thread().connect_lazy()?;
    /// # Ok::<(), cascache::Error>(())
    /// ```
    pub fn own_thread(mut self) -> Self {
        self.runtime = Runtime::on_own_thread;
        self
    }

    /// The deadline of each request to Redis, queueing and retries included: 1 s by default.
    ///
    /// A large batch is several requests. One for many keys or large values may take four times as
    /// long while the server keeps answering others. A server that is silent for a whole timeout
    /// counts as down, and calls to it fail at once until it answers again.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.options.timeout = timeout;
        self
    }

    /// The deadline for opening a connection: 2 s by default.
    pub fn connect_timeout(mut self, timeout: Duration) -> Self {
        self.options.connect_timeout = timeout;
        self
    }

    /// How long `close` waits for unconfirmed invalidations: 5 s by default.
    pub fn close_timeout(mut self, timeout: Duration) -> Self {
        self.options.close_timeout = timeout;
        self
    }

    /// How many requests may queue for each server behind the few pipelines in flight: 8,192 by
    /// default. Further callers wait for room, within their deadline.
    pub fn max_queued_requests(mut self, requests: usize) -> Self {
        self.options.max_queued_requests = requests;
        self
    }

    /// How many failed invalidations are kept to retry, and how many recent ones to repeat after a
    /// failover: 65,536 by default. Beyond that, their namespace is cleared instead.
    pub fn retry_capacity(mut self, keys: usize) -> Self {
        self.options.retry_capacity = keys;
        self
    }

    /// How long another process's load of a key is waited for, from when that load began. Zero never
    /// waits. A read waits for one such load at most.
    ///
    /// By default it is twice as long as the cache's slowest recent load, from 500 ms to 10 s.
    pub fn load_wait(mut self, wait: Duration) -> Self {
        self.options.load_wait = Some(wait);
        self
    }

    /// How long a version is kept with no value, and so the longest load that can still be stored:
    /// 60 s by default.
    pub fn max_load_time(mut self, time: Duration) -> Self {
        self.options.max_load_time = time;
        self
    }

    /// **Gives up the promise across restarts and failovers.** A server that reloads a snapshot,
    /// or a lagging replica that is promoted, can then bring invalidated values back.
    ///
    /// In return the cache stays warm through them, and works where `INFO` is denied, has no
    /// replication id, or speaks for only one of several shards behind an address. All processes of a
    /// namespace should agree on this, or they discard each other's entries.
    pub fn allow_stale_after_failover(mut self) -> Self {
        self.options.stamps = Stamps::Ignored;
        self
    }

    /// Connects, and checks that every primary answers and is fit for use.
    ///
    /// # Errors
    ///
    /// If an option or the URL is wrong, or a server is unreachable, too old, refuses the
    /// credentials, or cannot show that it has not been rolled back.
    pub async fn connect(self) -> Result<Redis, Error> {
        let redis = self.connect_lazy()?;
        redis.backend.router().ready().await?;
        Ok(redis)
    }

    /// Returns at once and connects in the background, so that a service can start while Redis is
    /// down. What [`connect`](Self::connect) would report comes from each call instead.
    ///
    /// # Errors
    ///
    /// If an option or the URL is wrong, or there is no Tokio runtime and no
    /// [`own_thread`](Self::own_thread).
    pub fn connect_lazy(self) -> Result<Redis, Error> {
        let config = |message| Error::new(ErrorKind::Config, message);
        let mut target = self.target?;
        match target.seeds.first() {
            Some(Address::Socket(_)) if cfg!(unix) => {}
            Some(Address::Socket(_)) => return Err(config("this system has no Unix sockets")),
            _ if target.seeds.iter().any(|seed| seed.port() != 0) => {}
            _ => return Err(config("cascache needs a host and a port, or a Unix socket")),
        }
        let tls = self.tls.checked(target.tls.is_some())?;
        target.tls = target.tls.and(Some(tls));
        target.credential_source = self.credential_source;
        let client = self.client.or_else(default_client).ok_or_else(|| {
            config("no Redis client is chosen: enable the feature `redis` (`fred` in cascache-redis), or pass \
                    `client::redis_v1::RedisRs::new()` to `Redis::builder(url).client(..)`")
        })?;
        let dialer = Dialer { client, target, options: self.options.checked()? };
        Ok(Redis::start(dialer, (self.runtime)()?))
    }
}

#[cfg(feature = "fred")]
fn default_client() -> Option<Arc<dyn AnyClient>> {
    Some(Arc::new(Arc::new(crate::client::fred_v10::Fred::new())))
}

#[cfg(not(feature = "fred"))]
fn default_client() -> Option<Arc<dyn AnyClient>> {
    None
}

impl fmt::Debug for RedisBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisBuilder")
            .field("target", &self.target)
            .field("options", &self.options)
            .finish_non_exhaustive()
    }
}

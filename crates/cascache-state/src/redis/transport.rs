//! The one place where state reaches into cascache-redis.

use std::sync::{Arc, Weak};
use std::time::Duration;

use cascache_core::Error;
use cascache_core::backend::Token;
pub(super) use cascache_redis::Redis;
pub(super) use cascache_redis::client::Reply;
pub(super) use cascache_redis::internal::{
    Backoff, Draining, Op, Script, WriteQueue, number, unexpected,
};
use cascache_redis::internal::{Router, Scan, SizeEstimate, drain_on_close, router};

/// The connection of one piece of state.
pub(super) struct Transport {
    redis: Redis,
    sizes: Arc<SizeEstimate>,
    id: Token,
}

impl Transport {
    pub(super) fn new(redis: Redis) -> Self {
        Self { redis, sizes: Arc::default(), id: Token::mint() }
    }

    /// Tells this writer from all others. It changes at each reconnect.
    pub(super) fn writer(&self) -> Token {
        self.router().identity(self.id)
    }

    pub(super) async fn run(&self, ops: Vec<Op>) -> Vec<Result<Reply, Error>> {
        self.router().replies(ops, &self.sizes).await
    }

    pub(super) async fn scan(&self, pattern: String) -> Result<Scan<'_>, Error> {
        Scan::start(self.router(), pattern).await
    }

    pub(super) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.router().spawn(task);
    }

    pub(super) async fn timeout<F: Future>(
        &self,
        limit: Duration,
        future: F,
    ) -> Result<F::Output, Error> {
        self.router().timeout(limit, future).await
    }

    pub(super) fn drain_on_close(&self, queue: Weak<dyn WriteQueue>) {
        drain_on_close(&self.redis, queue);
    }

    pub(super) fn is_closed(&self) -> bool {
        self.router().is_closed()
    }

    fn router(&self) -> &Router {
        router(&self.redis)
    }
}

//! State with Redis behind it.
//!
//! Whatever a process wants of a key (a write behind, an atomic change, a fetch) joins that key's
//! queue, and one task sends the queues on in order. So a fetch can never overtake a write of the
//! same process, and what it installs needs only the writes queued since.

mod backing;
mod batch;
mod closing;
mod counters;
mod deque;
mod engine;
mod handle;
mod kind;
mod lane;
mod members;
mod names;
mod transport;
mod values;
mod worker;

pub use backing::{Backing, Mode};
pub use counters::RedisCounters;
pub use members::RedisMemberSets;
pub use values::RedisValues;

/// The methods that all three types have.
macro_rules! common_methods {
    () => {
        /// Deletes `key`, here at once and in Redis behind.
        pub async fn delete(&self, key: &str) -> Result<(), Error> {
            self.0.delete(key).await
        }

        /// Deletes every key of this namespace and type, here and in Redis. Other processes keep
        /// their copies, and writes made meanwhile may or may not stay.
        pub async fn flush(&self) -> Result<(), Error> {
            self.0.flush().await
        }

        /// Fetches `keys` from Redis in batches, and returns how many it found. Missing and
        /// unreadable keys are skipped.
        pub async fn warm<K: AsRef<str>>(&self, keys: &[K]) -> Result<usize, Error> {
            self.0.warm(keys.iter().map(K::as_ref).collect()).await
        }

        /// Replaces this process's copy of `key` with what Redis has, once the writes that are
        /// queued for it have arrived. Writes made meanwhile are kept.
        pub async fn sync(&self, key: &str) -> Result<(), Error> {
            self.0.fetch(key).await.map(drop)
        }

        /// How many writes are waiting for Redis.
        pub fn pending_writes(&self) -> u64 {
            self.0.pending_writes()
        }

        /// How many writes were given up: the queue was full, Redis refused them, their value could
        /// not be encoded or expired while it waited, or `close` ran out of time.
        pub fn dropped_writes(&self) -> u64 {
            self.0.dropped_writes()
        }

        /// Writes out the queue within the [deadline](crate::Backing::close_timeout), after which
        /// every operation of every clone fails. The connection stays open. Closing the connection
        /// writes out the queue too.
        ///
        /// # Errors
        ///
        /// If writes were left or given up meanwhile. The error [names](Error::unconfirmed_keys) their keys.
        pub async fn close(&self) -> Result<(), Error> {
            self.0.close().await
        }
    };
}
use common_methods;

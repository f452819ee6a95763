//! Writes that span caches.

mod error;
mod write_with;

use std::collections::BTreeMap;
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::join_all;

pub use self::error::WriteError;
use crate::backend::Token;
use crate::erased::{AnyCache, KeyRevocation};
use crate::key::KeyText;
use crate::open_writes::OpenWrite;
use crate::{AsKey, Cache, Error, Key};

/// The keys that one write changes, in any number of caches of any types and stores.
///
/// Keys may be added at any time before the commit, so they can come from the transaction itself.
///
/// ```
/// # use cascache::{Cache, Changes, WriteError};
/// # struct Transaction;
/// # impl Transaction { async fn commit(self) -> std::io::Result<()> { Ok(()) } }
/// # async fn example(users: Cache<u32>, groups: Cache<String>, tx: Transaction) -> Result<(), WriteError<(), std::io::Error>> {
/// let mut changes = Changes::new();
/// changes.add(&users, "42");
/// changes.add(&groups, "admins");
/// changes.commit(|| tx.commit()).await?;
/// # Ok(()) }
/// ```
///
/// From the moment that a key is added, this process neither stores nor shares what it loads for it,
/// since the loader may be reading through the open transaction. If the changes are dropped, as on a
/// rollback, their keys are invalidated as far as that can be done without waiting.
///
/// All caches are asked at once, and every key is attempted, whatever fails or is cancelled on the
/// way. An error [names](Error::unconfirmed_changes) each namespace and key in doubt.
#[derive(Default)]
#[must_use = "call `commit` or `invalidate`, which wait until the keys are invalidated"]
pub struct Changes(Vec<CacheKeys>);

/// The keys of one cache.
struct CacheKeys {
    cache: Arc<dyn AnyCache>,
    keys: BTreeMap<String, OpenWrite>,
}

impl Changes {
    /// No changes yet. [`Changes`] has an example.
    pub fn new() -> Self {
        Self::default()
    }

    /// Notes that the write changes `key` of `cache`. [`Changes`] has an example.
    pub fn add<V, K>(&mut self, cache: &Cache<V, K>, key: &K)
    where
        V: Clone + Send + Sync + 'static,
        K: Key + ?Sized,
    {
        self.group_of(cache.erased()).add(KeyText::new().of(key));
    }

    /// [`add`](Self::add) for many keys. [`invalidate`](Self::invalidate) has an example.
    pub fn add_many<V, K>(&mut self, cache: &Cache<V, K>, keys: &[impl AsKey<K>])
    where
        V: Clone + Send + Sync + 'static,
        K: Key + ?Sized,
    {
        let mut text = KeyText::new();
        let group = self.group_of(cache.erased());
        for key in keys {
            group.add(text.of(key.as_key()));
        }
    }

    /// Holds all the keys, runs `commit`, then invalidates them and lifts the holds: what
    /// [`write_with`](Cache::write_with) does for one key.
    ///
    /// If a key cannot be held, `commit` is not run. If `commit` fails, it may have taken effect, so
    /// the holds stay until they expire. To decide either for yourself, use [`hold`](Self::hold).
    ///
    /// [`Changes`] has an example.
    ///
    /// # Errors
    ///
    /// A [`WriteError`], which tells how far the write got.
    ///
    /// # Cancellation
    ///
    /// The write is dropped with it, and may have been committed. So the keys are invalidated, and
    /// their holds stay until they expire.
    pub async fn commit<T, E, F, Fut>(self, commit: F) -> Result<T, WriteError<T, E>>
    where
        F: FnOnce() -> Fut,
        Fut: Future<Output = Result<T, E>>,
    {
        let checked: Vec<_> = self.0.iter().map(|group| group.cache.check(&group.keys())).collect();
        self.failure_of(&checked).map_or(Ok(()), Err).map_err(WriteError::NotStarted)?;
        let holds = self.hold().await;
        if let Some(error) = holds.failure.clone() {
            holds.rolled_back().await;
            return Err(WriteError::NotStarted(error));
        }
        match commit().await {
            Ok(output) => match holds.committed().await {
                Ok(()) => Ok(output),
                Err(error) => Err(WriteError::Unconfirmed { output, error }),
            },
            Err(error) => {
                // A commit that timed out may have outlasted its holds. A failure here has its event.
                let _ = holds.changes.finish(KeyRevocation::Invalidate).await;
                Err(WriteError::Write(error))
            }
        }
    }

    /// Invalidates all the keys, after a commit that was made elsewhere.
    ///
    /// ```
    /// # use cascache::{Cache, Changes, Error};
    /// # async fn example(prices: Cache<u32>) -> Result<(), Error> {
    /// let mut changes = Changes::new();
    /// changes.add_many(&prices, &["tea", "cake"]);
    /// changes.invalidate().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`Cache::invalidate`]. The error [names](Error::unconfirmed_changes) each key in doubt.
    ///
    /// # Cancellation
    ///
    /// Even before its first poll, stores in memory are invalidated, and those on Redis go on in the
    /// background.
    pub fn invalidate(self) -> impl Future<Output = Result<(), Error>> + Send {
        self.finish(KeyRevocation::Invalidate)
    }

    /// The first step of [`commit`](Self::commit) by itself: holds the keys, as far as it can.
    ///
    /// ```
    /// # use cascache::Changes;
    /// # struct Transaction;
    /// # impl Transaction { async fn commit(self) -> std::io::Result<()> { Ok(()) } }
    /// # fn is_serialization_failure(_: &std::io::Error) -> bool { true }
    /// # async fn example(changes: Changes, tx: Transaction) -> Result<(), Box<dyn std::error::Error>> {
    /// let holds = changes.hold().await;
    /// if let Some(error) = holds.failure() {
    ///     eprintln!("committing without the holds: {error}");
    /// }
    /// match tx.commit().await {
    ///     Ok(()) => holds.committed().await?,
    ///     Err(error) if is_serialization_failure(&error) => holds.rolled_back().await,
    ///     Err(error) => return Err(error.into()), // it may have landed, so the holds stay
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// None, but see [`Holds::failure`].
    ///
    /// # Cancellation
    ///
    /// The keys are invalidated, and any holds that were placed stay until they expire.
    pub async fn hold(self) -> Holds {
        let writer = Token::mint();
        let results = self.run(|cache| KeyRevocation::Hold { writer, ttl: cache.hold_ttl() }).await;
        let failure = self.failure_of(&results);
        Holds { changes: self, writer, results, failure }
    }

    fn group_of(&mut self, cache: Arc<dyn AnyCache>) -> &mut CacheKeys {
        let known = self.0.iter().position(|group| group.cache.scope().id() == cache.scope().id());
        let place = known.unwrap_or_else(|| {
            self.0.push(CacheKeys { cache, keys: BTreeMap::new() });
            self.0.len() - 1
        });
        &mut self.0[place]
    }

    /// The last step, after which there is nothing left for `drop` to do.
    async fn finish(mut self, step: KeyRevocation) -> Result<(), Error> {
        let results = self.run(|_| step).await;
        let failure = self.failure_of(&results);
        self.0.clear();
        failure.map_or(Ok(()), Err)
    }

    async fn run(&self, step: impl Fn(&dyn AnyCache) -> KeyRevocation) -> Vec<Result<(), Error>> {
        let runs: Vec<_> = self.0.iter().map(|group| group.run(step(&*group.cache))).collect();
        join_all(runs).await
    }

    /// One error for all the groups that have failed.
    fn failure_of(&self, results: &[Result<(), Error>]) -> Option<Error> {
        let failed = self.0.iter().zip(results).filter_map(|(group, result)| {
            Some((group.cache.scope().namespace(), result.as_ref().err()?))
        });
        Error::of_caches(&failed.collect::<Vec<_>>())
    }
}

impl CacheKeys {
    fn add(&mut self, key: &str) {
        self.keys.entry(key.to_owned()).or_insert_with(|| self.cache.writes().open(key));
    }

    fn keys(&self) -> Vec<&str> {
        self.keys.keys().map(String::as_str).collect()
    }

    async fn run(&self, step: KeyRevocation) -> Result<(), Error> {
        self.cache.revoke_valid(&self.keys(), step).await
    }
}

impl Drop for Changes {
    fn drop(&mut self) {
        // A store in this process is done at the first poll, and one on Redis retries what is dropped
        // after it.
        for group in &self.0 {
            // If this drop is part of a panic, one that escaped from a backend would abort the process.
            let _ = catch_unwind(AssertUnwindSafe(|| {
                group.run(KeyRevocation::Invalidate).now_or_never()
            }));
        }
    }
}

/// The holds of a write that is about to be committed, from [`Changes::hold`].
///
/// Say how the write ended. If that is not known, drop them: the keys stay held until the holds
/// [expire](crate::Builder::hold_ttl), and each store is told once more to invalidate them.
#[must_use = "call `committed` or `rolled_back` once the write has ended"]
pub struct Holds {
    changes: Changes,
    writer: Token,
    /// For each group.
    results: Vec<Result<(), Error>>,
    failure: Option<Error>,
}

impl Holds {
    /// Why some keys are not held, and [which](Error::unconfirmed_changes). If you commit all the
    /// same, they have only the protection of a plain [`invalidate`](Cache::invalidate).
    pub fn failure(&self) -> Option<&Error> {
        self.failure.as_ref()
    }

    /// The write has been committed: invalidates all the keys and lifts the holds.
    ///
    /// [`Changes::hold`] has an example.
    ///
    /// # Errors
    ///
    /// As for [`Cache::invalidate`]. Do not repeat the write.
    ///
    /// # Cancellation
    ///
    /// As if the holds had been dropped.
    pub async fn committed(self) -> Result<(), Error> {
        self.changes.finish(KeyRevocation::Release { writer: self.writer }).await
    }

    /// The write has **definitely** not taken effect, and never will: lifts the holds. One that cannot
    /// be lifted expires by itself.
    ///
    /// [`Changes::hold`] has an example.
    ///
    /// # Cancellation
    ///
    /// As if the holds had been dropped.
    pub async fn rolled_back(mut self) {
        // A store that has just failed would only make the caller wait for a second failure.
        for (group, result) in self.changes.0.iter_mut().zip(&self.results) {
            for key in result.as_ref().err().map_or(&[][..], Error::unconfirmed_keys) {
                group.keys.remove(key);
            }
        }
        self.changes.0.retain(|group| !group.keys.is_empty());
        let _ = self.committed().await;
    }
}

impl fmt::Debug for Changes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map()
            .entries(self.0.iter().map(|it| (it.cache.scope().namespace(), it.keys.len())))
            .finish()
    }
}

impl fmt::Debug for Holds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Holds")
            .field("changes", &self.changes)
            .field("failure", &self.failure)
            .finish()
    }
}

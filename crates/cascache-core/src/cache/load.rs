//! The read of one key that loads what it misses, and the steps that a read of many shares with it.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;

use super::misses::{Misses, Need};
use super::{Core, only};
use crate::allowance::unmetered;
use crate::audit::Sample;
use crate::backend::{Found, Hit, Intent};
use crate::derived::{AuditRuns, Dependents, LoaderKind, Purpose, Recorder, nesting};
use crate::hooks::operation::OperationKind;
use crate::key::{KeyText, check_key};
use crate::stats::Counter;
use crate::{Cache, Key};

/// For whom a read that may load is made.
pub(super) struct Reader {
    pub(super) dependents: Dependents,
    /// Set if its hits are audited.
    pub(super) audit: Option<AuditRuns>,
}

impl<V: Clone + Send + Sync + 'static, K: Key + ?Sized> Cache<V, K> {
    /// The cached value of `key`, or else the one from `loader`, which is then stored unless the
    /// key has been invalidated meanwhile.
    ///
    /// Concurrent callers share one load, but never one that began before an invalidation that they
    /// came after. If the loading caller is dropped, panics or fails, the newest waiter takes over;
    /// after two failures they all load for themselves. Nor do they wait long for a load that is
    /// slow or stuck: see [`hedge_after`](crate::Builder::hedge_after).
    ///
    /// `loader` must read the database. If it reads other cached values, use
    /// [`get_or_derive`](Self::get_or_derive): otherwise their old values can live on in this one, and
    /// an [event](crate::hooks::EventKind::UntrackedRead) says so.
    ///
    /// ```
    /// # use cascache::{Cache, Error};
    /// # async fn read_price(_: &str) -> Result<u32, Error> { Ok(3) }
    /// # async fn example(prices: Cache<u32>) -> Result<(), Error> {
    /// let price = prices.get_or_load("tea", || read_price("tea")).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Only the error of this caller's own loader. Trouble in the cache, an invalid key and a value
    /// that is too large cost a load and are reported as events.
    ///
    /// # Cancellation
    ///
    /// The loader is dropped with it. A caller who was waiting for that load runs its own.
    pub async fn get_or_load<E, F, Fut>(&self, key: &K, loader: F) -> Result<V, E>
    where
        F: FnOnce() -> Fut,
        Fut: Future<Output = Result<V, E>>,
    {
        let sample = self.0.draw_sample();
        if sample == Sample::Spared
            && let Some(value) = self.peek(key)
        {
            return Ok(value);
        }
        let reader = self.0.reader(sample, None);
        self.0.get_or_load(key, LoaderKind::Plain, |_| loader(), reader).await
    }
}

impl<V: Clone + Send + Sync + 'static> Core<V> {
    /// The reader of a read that starts now, `through` the `Sources` of a loader or not.
    pub(super) fn reader(&self, sample: Sample, through: Option<&Arc<Recorder>>) -> Reader {
        let dependents = nesting::dependents_of(&self.scope, through);
        let audit =
            dependents.audit().or_else(|| (sample == Sample::Audited).then(AuditRuns::default));
        Reader { dependents, audit: audit.and_then(AuditRuns::take_one) }
    }

    pub(super) fn get_or_load<K: Key + ?Sized, E, Fut>(
        &self,
        key: &K,
        kind: LoaderKind,
        loader: impl FnOnce(&Arc<Recorder>) -> Fut,
        reader: Reader,
    ) -> impl Future<Output = Result<V, E>>
    where
        Fut: Future<Output = Result<V, E>>,
    {
        let account = reader.dependents.account();
        // Boxed, so that a local hit does not pay for the size of the slow path.
        account.pay_for(Box::pin(self.find_or_load(key, kind, loader, reader)))
    }

    async fn find_or_load<K: Key + ?Sized, E, Fut>(
        &self,
        key: &K,
        kind: LoaderKind,
        loader: impl FnOnce(&Arc<Recorder>) -> Fut,
        reader: Reader,
    ) -> Result<V, E>
    where
        Fut: Future<Output = Result<V, E>>,
    {
        let mut text = KeyText::new();
        let key = text.of(key);
        reader.dependents.begin_read();
        let fills = self.flights.fill_count(key);
        let value = match only(self.lookup_to_load(&[key], kind, &reader.dependents).await) {
            Found::Hit(hit) => match reader.audit {
                Some(runs) => self.audit_one(key, hit, runs, kind, loader).await,
                None => hit.value,
            },
            miss => {
                let mut misses = Misses::new(self, Need::Value, kind, &reader.dependents);
                misses.add(0, key, &miss, fills, self.scope.now());
                self.share_or_load(key, misses, loader).await?
            }
        };
        self.pass_on_ttl(&value, &reader.dependents);
        reader.dependents.finish_read();
        Ok(value)
    }

    /// The value from another caller's load, or else from `loader`.
    async fn share_or_load<E, Fut>(
        &self,
        key: &str,
        mut misses: Misses<'_, V>,
        loader: impl FnOnce(&Arc<Recorder>) -> Fut,
    ) -> Result<V, E>
    where
        Fut: Future<Output = Result<V, E>>,
    {
        let mut shared = None;
        misses.await_turn(|_, value| shared = Some(value)).await;
        if let Some(value) = shared {
            return Ok(value);
        }

        let recorder = misses.recorder();
        let load = self.run_loader(&[key], &recorder, loader, || misses.give_up_claims()).await;
        let value = load.inspect_err(|_| misses.fail())?;
        misses.complete(&[Some(&value)], &recorder).await;
        Ok(value)
    }

    async fn audit_one<E, Fut>(
        &self,
        key: &str,
        hit: Hit<V>,
        runs: AuditRuns,
        kind: LoaderKind,
        loader: impl FnOnce(&Arc<Recorder>) -> Fut,
    ) -> V
    where
        Fut: Future<Output = Result<V, E>>,
    {
        let cached = hit.value.clone();
        let audited = self.begin_audit(key, hit);
        let recorder = Recorder::new(self.sourced(), kind, Purpose::Audit(runs));
        let loaded = self.run_loader(&[key], &recorder, loader, || {}).await.ok();
        let loaded = loaded.filter(|_| !recorder.is_inconclusive());
        let value = loaded.and_then(|loaded| self.compare(audited, Some(loaded)));
        self.settle_suspects().await;
        value.unwrap_or(cached)
    }

    /// Runs the loader of `keys`. `on_refusal` hears that its value will not be stored.
    pub(super) async fn run_loader<T, E, Fut>(
        &self,
        keys: &[&str],
        recorder: &Arc<Recorder>,
        loader: impl FnOnce(&Arc<Recorder>) -> Fut,
        mut on_refusal: impl FnMut(),
    ) -> Result<T, E>
    where
        Fut: Future<Output = Result<T, E>>,
    {
        self.scope.count(Counter::Load, keys.len());
        let watch = self.scope.watch(OperationKind::Load, keys.iter().copied());
        let began = self.scope.now();
        let mut load = pin!(nesting::within(Some(recorder), || loader(recorder)));
        let load = poll_fn(|context| {
            let polled = nesting::within(Some(recorder), || load.as_mut().poll(context));
            if recorder.has_refused() {
                on_refusal();
            }
            polled
        });
        let loaded = watch.run(pin!(unmetered(load)), Result::is_ok).await;
        if loaded.is_ok() {
            self.scope.observe_load(self.scope.now().saturating_sub(began));
        }
        loaded
    }

    /// Looks `keys` up for a caller who will load what is missing. A key whose load cannot be
    /// stored is answered as held.
    pub(super) async fn lookup_to_load(
        &self,
        keys: &[&str],
        kind: LoaderKind,
        dependents: &Dependents,
    ) -> Vec<Found<V>> {
        dependents.begin_lookup(&self.scope);
        let is_storable = self.has_use_for(kind);
        let intent = if is_storable { Intent::Load } else { Intent::Get };
        let mut answers = if self.is_serving() && keys.iter().all(|key| check_key(key).is_ok()) {
            self.lookup(keys, intent).await
        } else {
            Box::pin(self.lookup_valid(keys, intent)).await
        };
        if !is_storable {
            for (key, found) in keys.iter().zip(&mut answers) {
                if !matches!(found, Found::Hit(_)) {
                    *found = Found::Held;
                    self.report_plain_fill(key);
                }
            }
        }
        dependents.end_lookup(&self.scope, &self.writes, keys, &answers);
        answers
    }

    /// Looks up the keys that are valid, unless the cache is disabled or closed.
    async fn lookup_valid(&self, keys: &[&str], intent: Intent) -> Vec<Found<V>> {
        let is_valid = |at: &usize| self.is_serving() && self.check_key(keys[*at]).is_ok();
        let places: Vec<_> = (0..keys.len()).filter(is_valid).collect();
        self.scope.count(Counter::Miss, keys.len() - places.len());
        let valid: Vec<_> = places.iter().map(|at| keys[*at]).collect();
        let found = self.lookup(&valid, intent).await;
        let mut answers: Vec<_> = keys.iter().map(|_| Found::Held).collect();
        for (at, found) in places.into_iter().zip(found) {
            answers[at] = found;
        }
        answers
    }

    /// A check of sources sees only versions. Where those do not show that `value` has expired, what is
    /// derived from it gets no longer a TTL than it has.
    pub(super) fn pass_on_ttl(&self, value: &V, dependents: &Dependents) {
        if !dependents.is_empty() && self.store.versions_outlive_values() {
            dependents.limit_ttl(self.expiry.ttl_of(&self.scope, value));
        }
    }
}

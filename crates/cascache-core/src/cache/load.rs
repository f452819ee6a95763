//! Reads that load what they miss.

use std::collections::HashMap;
use std::future::poll_fn;
use std::mem;
use std::task::Poll;

use super::{distinct, only};
use crate::backend::{Found, Intent, Token};
use crate::flight::{Mark, Seat, Turn};
use crate::stats::Counter;
use crate::{Cache, WriteOutcome};

/// A key that this caller has missed.
struct Missed<'a, V: 'static> {
    key: &'a str,
    /// `None` when the load can be neither shared nor stored.
    seat: Option<Seat<'a, V>>,
    /// Taken before the read that missed.
    mark: Mark,
}

impl<V> Missed<'_, V> {
    fn version(&self) -> Option<Token> {
        self.seat.as_ref()?.version()
    }

    fn fail(&mut self) {
        self.seat.iter_mut().for_each(Seat::fail);
    }
}

impl<V: Clone> Missed<'_, V> {
    fn land(&mut self, value: Option<&V>) {
        self.seat.iter_mut().for_each(|seat| seat.land(value));
    }
}

/// Loads that other processes may be waiting for. However they end, the store hears of those that
/// stored nothing.
struct Claims<'a, V: 'static> {
    cache: &'a Cache<V>,
    unstored: Vec<(&'a str, Token)>,
}

impl<V> Drop for Claims<'_, V> {
    fn drop(&mut self) {
        if !self.unstored.is_empty() {
            self.cache.0.store.abandon(&self.unstored);
        }
    }
}

impl<V: Clone + Send + Sync + 'static> Cache<V> {
    /// The cached value of `key`, or else the one from `loader`, which is then stored unless the
    /// key has been invalidated meanwhile.
    ///
    /// Concurrent callers share one load, but never one that began before an invalidation that they
    /// came after. If the loading caller is dropped, panics or fails, a waiting one takes over;
    /// after two failures they all load for themselves. A loader must not ask this cache to load
    /// its own key, since it would wait for itself.
    ///
    /// # Errors
    ///
    /// Only the error of this caller's own loader. Trouble in the cache, an invalid key and a value
    /// that is too large cost a load and are reported as events.
    pub async fn get_or_load<E, F, Fut>(&self, key: &str, loader: F) -> Result<V, E>
    where
        F: FnOnce() -> Fut,
        Fut: Future<Output = Result<V, E>>,
    {
        match self.peek(key) {
            Some(value) => Ok(value),
            // Boxed, so that a local hit does not pay for the size of the slow path.
            None => Box::pin(self.read_or_load(key, loader)).await,
        }
    }

    /// [`get_or_load`](Self::get_or_load) for many keys. Like [`get_many`](Self::get_many), it is
    /// not a snapshot across them.
    ///
    /// `loader` gets the missing keys in one call, less those that other callers are loading. It is
    /// called again only for keys whose other load turns out to be of no use. Keys that it does not
    /// return are absent from the result; keys that it was not asked for are ignored.
    ///
    /// # Errors
    ///
    /// Only the loader's own.
    pub async fn get_or_load_many<K, E, F, Fut, Rows>(
        &self,
        keys: &[K],
        mut loader: F,
    ) -> Result<HashMap<String, V>, E>
    where
        K: AsRef<str>,
        F: FnMut(Vec<String>) -> Fut,
        Fut: Future<Output = Result<Rows, E>>,
        Rows: IntoIterator<Item = (String, V)>,
    {
        let mut values = HashMap::with_capacity(keys.len());
        let mut waiting = self.read_many(distinct(keys), &mut values).await;
        while !waiting.is_empty() {
            // A caller waits only while it leads nothing, so two batches cannot wait for each other.
            let mut mine = self.await_turns(&mut waiting, &mut values).await;
            self.recheck(&mut mine, |key, value| drop(values.insert(key.to_owned(), value))).await;
            if mine.is_empty() {
                continue;
            }
            let claims = self.begin_loads(&mine);
            let rows = loader(mine.iter().map(|missed| missed.key.to_owned()).collect()).await;
            let mut rows: HashMap<_, _> = match rows {
                Ok(rows) => rows.into_iter().collect(),
                Err(error) => {
                    mine.iter_mut().for_each(Missed::fail);
                    return Err(error);
                }
            };
            let loaded: Vec<_> = mine.iter().map(|missed| rows.get(missed.key)).collect();
            self.end_loads(&mut mine, &loaded, claims).await;
            values.extend(mine.iter().filter_map(|missed| rows.remove_entry(missed.key)));
        }
        Ok(values)
    }

    async fn read_or_load<E, F, Fut>(&self, key: &str, loader: F) -> Result<V, E>
    where
        F: FnOnce() -> Fut,
        Fut: Future<Output = Result<V, E>>,
    {
        let mark = self.0.flights.mark(key);
        let mut seat = None;
        if self.admits(key) {
            match only(self.read(&[key], Intent::Load).await) {
                Found::Hit(hit) => return Ok(hit.value),
                miss => seat = self.seat(key, &miss),
            }
        }
        while let Some(seat) = &mut seat
            && let Turn::Shared(value) = seat.turn().await
        {
            // A batch load may have found no row, which leaves this caller to ask its own loader.
            if let Some(value) = value {
                self.0.scope.count(Counter::SharedLoad, 1);
                return Ok(value);
            }
        }

        let mut mine = vec![Missed { key, seat, mark }];
        let mut stored_meanwhile = None;
        self.recheck(&mut mine, |_, value| stored_meanwhile = Some(value)).await;
        if let Some(value) = stored_meanwhile {
            return Ok(value);
        }
        let claims = self.begin_loads(&mine);
        let value = loader().await.inspect_err(|_| mine.iter_mut().for_each(Missed::fail))?;
        self.end_loads(&mut mine, &[Some(&value)], claims).await;
        Ok(value)
    }

    /// Whether `key` is worth reading. If not, that counts as its miss.
    fn admits(&self, key: &str) -> bool {
        let admitted = self.is_serving() && self.check_key(key).is_ok();
        self.0.scope.count(Counter::Miss, usize::from(!admitted));
        admitted
    }

    fn seat(&self, key: &str, miss: &Found<V>) -> Option<Seat<'_, V>> {
        match miss {
            Found::Miss(version) => Some(self.0.flights.join(key, *version)),
            Found::Failed(_) => Some(self.0.flights.join(key, None)),
            Found::Held | Found::Hit(_) => None,
        }
    }

    /// Adds the hits among `keys` to `values` and returns the rest.
    async fn read_many<'a>(
        &'a self,
        keys: Vec<&'a str>,
        values: &mut HashMap<String, V>,
    ) -> Vec<Missed<'a, V>> {
        let unseated = |key| Missed { key, seat: None, mark: self.0.flights.mark(key) };
        let (keys, refused): (Vec<_>, Vec<_>) = keys.into_iter().partition(|key| self.admits(key));
        let asked: Vec<_> = keys.iter().copied().map(unseated).collect();
        let mut missed = Vec::new();
        for (asked, found) in asked.into_iter().zip(self.read(&keys, Intent::Load).await) {
            match found {
                Found::Hit(hit) => drop(values.insert(asked.key.to_owned(), hit.value)),
                miss => missed.push(Missed { seat: self.seat(asked.key, &miss), ..asked }),
            }
        }
        missed.extend(refused.into_iter().map(unseated));
        missed
    }

    /// Takes shared results out of `waiting` until it is empty or some keys are this caller's to
    /// load, and returns those.
    async fn await_turns<'a>(
        &self,
        waiting: &mut Vec<Missed<'a, V>>,
        values: &mut HashMap<String, V>,
    ) -> Vec<Missed<'a, V>> {
        poll_fn(|context| {
            let mut mine = Vec::new();
            for mut missed in mem::take(waiting) {
                match missed.seat.as_mut().map(|seat| seat.poll_turn(context.waker())) {
                    None | Some(Poll::Ready(Turn::Load)) => mine.push(missed),
                    Some(Poll::Pending) => waiting.push(missed),
                    Some(Poll::Ready(Turn::Shared(value))) => {
                        self.0.scope.count(Counter::SharedLoad, 1);
                        values.extend(value.map(|value| (missed.key.to_owned(), value)));
                    }
                }
            }
            if mine.is_empty() && !waiting.is_empty() { Poll::Pending } else { Poll::Ready(mine) }
        })
        .await
    }

    /// Takes out of `mine` the keys that another caller has stored since they were missed.
    async fn recheck(&self, mine: &mut Vec<Missed<'_, V>>, mut found: impl FnMut(&str, V)) {
        let overtaken = mine.iter().filter(|missed| {
            missed.version().is_some() && missed.mark != self.0.flights.mark(missed.key)
        });
        let keys: Vec<_> = overtaken.map(|missed| missed.key).collect();
        if keys.is_empty() {
            return;
        }
        let answers = self.read_uncounted(&keys, Intent::Get).await;
        let mut answers: HashMap<_, _> = keys.into_iter().zip(answers).collect();
        mine.retain_mut(|missed| match answers.remove(missed.key) {
            // Only this very version will do for the waiters: a near copy may be older than it.
            Some(Found::Hit(hit)) if Some(hit.token) == missed.version() => {
                self.0.scope.count(Counter::SharedLoad, 1);
                missed.land(Some(&hit.value));
                found(missed.key, hit.value);
                false
            }
            _ => true,
        });
    }

    fn begin_loads<'a>(&'a self, mine: &[Missed<'a, V>]) -> Claims<'a, V> {
        self.0.scope.count(Counter::Load, mine.len());
        let unstored = mine.iter().filter_map(|missed| Some((missed.key, missed.version()?)));
        Claims { cache: self, unstored: unstored.collect() }
    }

    /// Stores what was `loaded` for each of `mine`, and only then wakes the waiters: a caller who
    /// comes in between must find either the value or the flight.
    async fn end_loads<'a>(
        &self,
        mine: &mut [Missed<'a, V>],
        loaded: &[Option<&V>],
        mut claims: Claims<'a, V>,
    ) {
        let mut fills = Vec::with_capacity(mine.len());
        for (missed, value) in mine.iter().zip(loaded) {
            if let (Some(token), Some(value)) = (missed.version(), value) {
                fills.push(self.prepare(missed.key, value, token, None));
            }
        }
        let outcomes = self.fill(&fills).await.outcomes;
        // The fills are a subsequence of the claims.
        let mut results = fills.iter().zip(outcomes).peekable();
        claims.unstored.retain(|(key, _)| match results.next_if(|(fill, _)| fill.key == *key) {
            Some((_, Ok(WriteOutcome::Stored))) => {
                self.0.flights.note_stored(key);
                false
            }
            Some((_, Ok(WriteOutcome::VersionMismatch))) => false,
            _ => true,
        });
        for (missed, value) in mine.iter_mut().zip(loaded) {
            missed.land(*value);
        }
    }
}

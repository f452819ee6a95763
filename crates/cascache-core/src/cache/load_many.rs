//! The read of many keys that loads what it misses.

use std::collections::HashMap;
use std::mem;
use std::sync::Arc;

use super::Core;
use super::audit::AuditedHit;
use super::load::Reader;
use super::misses::{Misses, Need};
use crate::backend::Found;
use crate::derived::{LoaderKind, Purpose, Recorder};
use crate::hooks::EventKind;
use crate::key::KeyList;
use crate::{AsKey, Cache, Error, ErrorKind, Key, TakesLoader};

impl<V: Clone + Send + Sync + 'static, K: Key + ?Sized> Cache<V, K> {
    /// [`get_or_load`](Self::get_or_load) for many keys. Like [`get_many`](Self::get_many), it is
    /// not a snapshot across them. Keys that `loader` does not return are absent from the result, and
    /// keys that it was not asked for are ignored. If it does both in one call, as when the database
    /// spells a key another way, that gives an [event](crate::hooks::EventKind::Uncacheable).
    ///
    /// | Keys | `loader` | It gets |
    /// |---|---|---|
    /// | `str` | `FnMut` | the missing keys, less those that other callers are loading; and those too, in another call, if their load turns out to be of no use |
    /// | [typed](Self::keyed) | `FnOnce`, so it may borrow a connection mutably | all the missing keys in one call; it is not called if other callers load them all |
    ///
    /// ```
    /// # use cascache::{Cache, Error};
    /// # async fn read_prices(_: Vec<String>) -> Result<Vec<(String, u32)>, Error> { Ok(vec![]) }
    /// # async fn example(prices: Cache<u32>) -> Result<(), Error> {
    /// let found = prices.get_or_load_many(&["tea", "cake"], |missing| read_prices(missing)).await?;
    /// let tea: Option<&u32> = found.get("tea");
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Only the loader's own.
    ///
    /// # Cancellation
    ///
    /// As for [`get_or_load`](Self::get_or_load).
    pub async fn get_or_load_many<Q, E, F, Fut, Rows>(
        &self,
        keys: &[Q],
        loader: F,
    ) -> Result<HashMap<K::Owned, V>, E>
    where
        Q: AsKey<K>,
        K: TakesLoader<F, Fut>,
        F: FnOnce(Vec<K::Owned>) -> Fut,
        Fut: Future<Output = Result<Rows, E>>,
        Rows: IntoIterator<Item = (K::Owned, V)>,
    {
        let need = if K::CALLS_AGAIN { Need::Rows } else { Need::RowsInOneCall };
        let mut loader = Some(loader);
        let call = |keys| K::call(&mut loader, keys);
        let reader = self.0.reader(self.0.draw_sample(), None);
        self.0.get_or_load_many(KeyList::new(keys), need, call, reader).await
    }
}

/// The keys of one read, and the values that it has so far.
struct Gathered<'a, V, K: Key + ?Sized> {
    list: &'a KeyList<'a, K>,
    values: HashMap<K::Owned, V>,
}

/// Audited hits, with their places among the keys.
type Audited<'a, V> = Vec<(usize, AuditedHit<'a, V>)>;

impl<V: Clone + Send + Sync + 'static> Core<V> {
    /// `loader` answers `None` if it is called more often than `need` allows.
    pub(super) fn get_or_load_many<K: Key + ?Sized, E, Fut, Rows>(
        &self,
        list: KeyList<'_, K>,
        need: Need,
        loader: impl FnMut(Vec<K::Owned>) -> Option<Fut>,
        reader: Reader,
    ) -> impl Future<Output = Result<HashMap<K::Owned, V>, E>>
    where
        Fut: Future<Output = Result<Rows, E>>,
        Rows: IntoIterator<Item = (K::Owned, V)>,
    {
        let account = reader.dependents.account();
        account.pay_for(Box::pin(self.find_or_load_many(list, need, loader, reader)))
    }

    async fn find_or_load_many<K: Key + ?Sized, E, Fut, Rows>(
        &self,
        list: KeyList<'_, K>,
        need: Need,
        mut loader: impl FnMut(Vec<K::Owned>) -> Option<Fut>,
        reader: Reader,
    ) -> Result<HashMap<K::Owned, V>, E>
    where
        Fut: Future<Output = Result<Rows, E>>,
        Rows: IntoIterator<Item = (K::Owned, V)>,
    {
        reader.dependents.begin_read();
        let texts = &list.texts();
        let fills: Vec<_> = texts.iter().map(|key| self.flights.fill_count(key)).collect();
        let answers = self.lookup_to_load(texts, LoaderKind::Plain, &reader.dependents).await;

        let mut gathered = Gathered { list: &list, values: HashMap::with_capacity(texts.len()) };
        let mut misses = Misses::new(self, need, LoaderKind::Plain, &reader.dependents);
        let mut audited = Audited::new();
        let now = self.scope.now();
        for (place, found) in answers.into_iter().enumerate() {
            match found {
                Found::Hit(hit) if reader.audit.is_none() => gathered.set(place, hit.value),
                Found::Hit(hit) => audited.push((place, self.begin_audit(texts[place], hit))),
                miss => misses.add(place, texts[place], &miss, fills[place], now),
            }
        }

        while misses.await_turn(|place, value| gathered.set(place, value)).await {
            // A loader that runs only once must do the audit in the same call.
            let along = if need == Need::RowsInOneCall { mem::take(&mut audited) } else { vec![] };
            let missed = misses.places_to_load();
            let places: Vec<_> = missed.iter().copied().chain(places_of(&along)).collect();
            let recorder = misses.recorder();
            let rows = self.load_rows(&list, texts, &places, &recorder, &mut loader).await;
            let mut rows = rows.inspect_err(|_| misses.fail())?;

            self.compare_rows(along, &mut rows, &mut gathered);
            let loaded: Vec<_> = missed.iter().map(|at| rows.get(list.keys[*at])).collect();
            misses.complete(&loaded, &recorder).await;
            gathered
                .values
                .extend(missed.iter().filter_map(|at| rows.remove_entry(list.keys[*at])));
        }

        if let Some(runs) = reader.audit.clone().filter(|_| !audited.is_empty()) {
            let places: Vec<_> = places_of(&audited).collect();
            let recorder = Recorder::new(self.sourced(), LoaderKind::Plain, Purpose::Audit(runs));
            match self.load_rows(&list, texts, &places, &recorder, &mut loader).await {
                Ok(mut rows) => self.compare_rows(audited, &mut rows, &mut gathered),
                Err(_) => audited.into_iter().for_each(|(at, it)| gathered.set(at, it.hit.value)),
            }
        }
        if reader.audit.is_some() {
            self.settle_suspects().await;
        }
        gathered.values.values().for_each(|value| self.pass_on_ttl(value, &reader.dependents));
        reader.dependents.finish_read();
        Ok(gathered.values)
    }

    /// Calls `loader` for the keys at `places`.
    async fn load_rows<K: Key + ?Sized, E, Fut, Rows>(
        &self,
        list: &KeyList<'_, K>,
        texts: &[&str],
        places: &[usize],
        recorder: &Arc<Recorder>,
        loader: &mut impl FnMut(Vec<K::Owned>) -> Option<Fut>,
    ) -> Result<HashMap<K::Owned, V>, E>
    where
        Fut: Future<Output = Result<Rows, E>>,
        Rows: IntoIterator<Item = (K::Owned, V)>,
    {
        let texts: Vec<_> = places.iter().map(|at| texts[*at]).collect();
        let call = |_: &_| {
            let keys = places.iter().map(|at| list.owned(*at)).collect();
            loader(keys).expect("one call is given every key that is needed")
        };
        let rows = self.run_loader(&texts, recorder, call, || {}).await?;
        let rows: HashMap<_, _> = rows.into_iter().collect();

        let is_unanswered = |(at, _): &(&usize, _)| !rows.contains_key(list.keys[**at]);
        let unanswered: Vec<_> = places.iter().zip(texts).filter(is_unanswered).collect();
        let has_stray_rows = rows.len() > places.len() - unanswered.len();
        if let Some((_, key)) = unanswered.first().filter(|_| has_stray_rows) {
            self.report_stray_rows(key);
        }
        Ok(rows)
    }

    fn compare_rows<K: Key + ?Sized>(
        &self,
        audited: Audited<'_, V>,
        rows: &mut HashMap<K::Owned, V>,
        gathered: &mut Gathered<'_, V, K>,
    ) {
        for (place, audited) in audited {
            if let Some(value) = self.compare(audited, rows.remove(gathered.list.keys[place])) {
                gathered.set(place, value);
            }
        }
    }

    fn report_stray_rows(&self, unanswered: &str) {
        let message = "the loader returned no row for this key, and rows for keys that it was not \
                       asked for, which are dropped; if the database spells keys another way, as in \
                       lower case, spell them that way in every read and invalidation";
        let error = Error::new(ErrorKind::Config, message);
        let event = self.scope.event(EventKind::Uncacheable).with_error(&error);
        self.scope.emit(event.with_key(unanswered));
    }
}

impl<V, K: Key + ?Sized> Gathered<'_, V, K> {
    fn set(&mut self, place: usize, value: V) {
        self.values.insert(self.list.owned(place), value);
    }
}

fn places_of<'a, V>(audited: &'a Audited<'_, V>) -> impl Iterator<Item = usize> + 'a {
    audited.iter().map(|(place, _)| *place)
}

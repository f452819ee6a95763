//! The invalidations that Redis has not confirmed yet, and those that may have to be repeated.
//!
//! It only keeps the books, with time passed in. `invalidate.rs` does the sending.

use std::collections::{HashMap, VecDeque};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use cascache_core::backend::Scope;
use cascache_core::internal::Mutex;
use cascache_core::{Error, ErrorKind};
use tokio::sync::Notify;

use crate::board::Role;

/// How long a deposed primary is assumed to go unnoticed at most.
const REPEAT_WINDOW: Duration = Duration::from_secs(60);

/// The cache that an invalidation comes from.
#[derive(Clone)]
pub(super) struct Invalidator {
    pub(super) scope: Scope,
    pub(super) role: Role,
}

/// What an invalidation is of.
#[derive(Clone, Copy)]
pub(super) enum Subject<'a> {
    Key(&'a str),
    Namespace,
}

/// How many failovers this process has noticed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Failovers(u64);

/// Orders invalidations against retries: a retry confirms only those enqueued before it began.
type Serial = u64;

pub(crate) struct Outbox {
    capacity: usize,
    /// Spares reads the lock while nothing is pending.
    has_pending: AtomicBool,
    failovers: AtomicU64,
    books: Mutex<Books>,
    confirmed: Notify,
}

#[derive(Default)]
struct Books {
    /// By namespace.
    pending: HashMap<String, Backlog>,
    serial: Serial,
    has_worker: bool,
    recent: VecDeque<(Instant, Invalidator, Box<str>)>,
    /// The namespaces that were cleared of late, or whose recent keys did not all fit.
    recent_namespaces: HashMap<String, (Instant, Invalidator)>,
}

struct Backlog {
    invalidator: Invalidator,
    keys: HashMap<Box<str>, Serial>,
    namespace: Option<Serial>,
}

/// What to retry in one namespace: these keys or, if there are none, all of it.
pub(super) struct Retry {
    pub(super) invalidator: Invalidator,
    pub(super) keys: Vec<Box<str>>,
    serial: Serial,
}

impl Outbox {
    pub(super) fn new(capacity: usize) -> Self {
        Self {
            capacity,
            has_pending: Default::default(),
            failovers: Default::default(),
            books: Default::default(),
            confirmed: Default::default(),
        }
    }

    /// Whether an invalidation of `key` is pending, so that this process must miss on it.
    #[inline]
    pub(crate) fn is_pending(&self, namespace: &str, key: &str) -> bool {
        self.has_pending.load(SeqCst)
            && (self.books.lock().pending.get(namespace))
                .is_some_and(|it| it.namespace.is_some() || it.keys.contains_key(key))
    }

    #[inline]
    pub(crate) fn is_any_pending(&self, namespace: &str) -> bool {
        self.has_pending.load(SeqCst) && self.books.lock().pending.contains_key(namespace)
    }

    /// How many keys of `namespace` are pending, or 1 if all of it is.
    pub(super) fn count(&self, namespace: &str) -> usize {
        let count = |it: &Backlog| if it.namespace.is_some() { 1 } else { it.keys.len() };
        self.books.lock().pending.get(namespace).map_or(0, count)
    }

    pub(crate) fn failovers(&self) -> Failovers {
        Failovers(self.failovers.load(SeqCst))
    }

    /// Adds `subjects` for retry. Tells whether they have overflowed, so that the whole namespace is
    /// now pending.
    pub(super) fn enqueue(&self, invalidator: &Invalidator, subjects: &[Subject<'_>]) -> bool {
        let mut books = self.books.lock();
        self.has_pending.store(true, SeqCst);
        books.enqueue(invalidator, subjects, self.capacity)
    }

    /// Notes invalidations that Redis has confirmed. If there has been a failover since `before`, a
    /// deposed primary may have confirmed them: then it notes nothing, and returns `false`.
    pub(super) fn remember(
        &self,
        invalidator: &Invalidator,
        done: &[Subject<'_>],
        before: Failovers,
        now: Instant,
    ) -> bool {
        let mut books = self.books.lock();
        let is_believed = before == self.failovers();
        if is_believed {
            books.remember(invalidator, done, self.capacity, now);
        }
        is_believed
    }

    /// Counts a failover, and enqueues the recent invalidations once more. Returns the caches whose
    /// whole namespace that has made pending.
    pub(super) fn enqueue_recent(&self, now: Instant) -> Vec<Scope> {
        let books = &mut *self.books.lock();
        self.failovers.fetch_add(1, SeqCst);
        books.forget_old(now);
        let namespaces =
            books.recent_namespaces.drain().map(|(_, (_, invalidator))| (invalidator, None));
        let keys = books.recent.drain(..).map(|(_, invalidator, key)| (invalidator, Some(key)));
        let mut distrusted = Vec::new();
        for (invalidator, key) in namespaces.chain(keys).collect::<Vec<_>>() {
            self.has_pending.store(true, SeqCst);
            if books.enqueue(
                &invalidator,
                &[key.as_deref().map_or(Subject::Namespace, Subject::Key)],
                self.capacity,
            ) {
                distrusted.push(invalidator.scope);
            }
        }
        distrusted
    }

    /// Whether the caller must start the one task that retries.
    pub(super) fn needs_worker(&self) -> bool {
        let mut books = self.books.lock();
        let is_needed = !books.has_worker && !books.pending.is_empty();
        books.has_worker |= is_needed;
        is_needed
    }

    /// What to try next. With `None` the worker must end.
    pub(super) fn next_retries(&self) -> Option<Vec<Retry>> {
        let mut books = self.books.lock();
        books.has_worker = !books.pending.is_empty();
        let retry = |it: &Backlog| Retry {
            invalidator: it.invalidator.clone(),
            keys: it.keys.keys().filter(|_| it.namespace.is_none()).cloned().collect(),
            serial: books.serial,
        };
        books.has_worker.then(|| books.pending.values().map(retry).collect())
    }

    /// Strikes off what Redis has confirmed of `retry`, as [`remember`](Self::remember) notes it.
    pub(super) fn confirm(
        &self,
        retry: &Retry,
        done: &[Subject<'_>],
        before: Failovers,
        now: Instant,
    ) {
        let mut books = self.books.lock();
        if before != self.failovers() {
            return;
        }
        books.remember(&retry.invalidator, done, self.capacity, now);
        if let Some(pending) = books.pending.get_mut(retry.invalidator.scope.namespace()) {
            for subject in done {
                match *subject {
                    Subject::Key(key) if pending.keys.get(key) <= Some(&retry.serial) => {
                        pending.keys.remove(key);
                    }
                    Subject::Key(_) => {}
                    Subject::Namespace => {
                        pending.namespace.take_if(|serial| *serial <= retry.serial);
                        pending.keys.retain(|_, serial| *serial > retry.serial);
                    }
                }
            }
        }
        books.pending.retain(|_, it| it.namespace.is_some() || !it.keys.is_empty());
        self.has_pending.store(!books.pending.is_empty(), SeqCst);
        drop(books);
        self.confirmed.notify_waiters();
    }

    /// Waits until nothing is pending in `namespace`, or in any.
    pub(super) async fn drained(&self, namespace: Option<&str>) {
        loop {
            let confirmed = self.confirmed.notified();
            if self.check_drained(namespace).is_ok() {
                return;
            }
            confirmed.await;
        }
    }

    /// Fails with what is pending in `namespace`, or in any.
    pub(super) fn check_drained(&self, namespace: Option<&str>) -> Result<(), Error> {
        let books = self.books.lock();
        let left: Vec<_> = books
            .pending
            .iter()
            .filter(|(name, _)| namespace.is_none_or(|it| it == *name))
            .collect();
        if left.is_empty() {
            return Ok(());
        }
        let describe = |(name, pending): &(&String, &Backlog)| match pending.namespace {
            Some(_) => format!("all of `{name}`"),
            None => format!("keys of `{name}`"),
        };
        let message = format!(
            "Redis has not confirmed the invalidation of {}; other processes may serve old values until \
             you invalidate or clear them",
            left.iter().map(describe).collect::<Vec<_>>().join(", ")
        );
        let keys = left.iter().flat_map(|(_, pending)| pending.keys.keys().cloned());
        Err(Error::new(ErrorKind::Timeout, message).with_unconfirmed_keys(keys))
    }
}

impl Books {
    fn enqueue(
        &mut self,
        invalidator: &Invalidator,
        subjects: &[Subject<'_>],
        capacity: usize,
    ) -> bool {
        self.serial += 1;
        let mut room = capacity.saturating_sub(self.pending.values().map(|it| it.keys.len()).sum());
        let new =
            || Backlog { invalidator: invalidator.clone(), keys: HashMap::new(), namespace: None };
        let pending =
            self.pending.entry(invalidator.scope.namespace().to_owned()).or_insert_with(new);
        if let Role::Member(_) = invalidator.role {
            pending.invalidator = invalidator.clone();
        }
        let was_trusted = pending.namespace.is_none();
        for subject in subjects {
            match *subject {
                // Also while the namespace is pending: its `clear` may have begun, and to ask for
                // another at each key could keep the cache empty for good.
                Subject::Key(key) if room > 0 || pending.keys.contains_key(key) => {
                    room -= usize::from(pending.keys.insert(key.into(), self.serial).is_none());
                }
                _ => (pending.keys, pending.namespace) = (HashMap::new(), Some(self.serial)),
            }
        }
        was_trusted && pending.namespace.is_some()
    }

    fn remember(
        &mut self,
        invalidator: &Invalidator,
        done: &[Subject<'_>],
        capacity: usize,
        now: Instant,
    ) {
        self.forget_old(now);
        for subject in done {
            match *subject {
                Subject::Key(key) => self.recent.push_back((now, invalidator.clone(), key.into())),
                Subject::Namespace => self.remember_namespace(now, invalidator.clone()),
            }
            if self.recent.len() > capacity
                && let Some((when, invalidator, _)) = self.recent.pop_front()
            {
                self.remember_namespace(when, invalidator);
            }
        }
    }

    fn remember_namespace(&mut self, when: Instant, invalidator: Invalidator) {
        match self.recent_namespaces.get_mut(invalidator.scope.namespace()) {
            Some((latest, _)) => *latest = when.max(*latest),
            None => {
                self.recent_namespaces
                    .insert(invalidator.scope.namespace().to_owned(), (when, invalidator));
            }
        }
    }

    fn forget_old(&mut self, now: Instant) {
        let is_old = |when: Instant| now.duration_since(when) > REPEAT_WINDOW;
        while self.recent.pop_front_if(|(when, ..)| is_old(*when)).is_some() {}
        self.recent_namespaces.retain(|_, (when, _)| !is_old(*when));
    }
}

#[cfg(test)]
mod tests {
    use super::Subject::Key;
    use super::*;

    fn invalidator() -> Invalidator {
        Invalidator { scope: Scope::new("n"), role: Role::Guest }
    }

    fn pending(outbox: &Outbox) -> Vec<&'static str> {
        ["a", "b", "c"].into_iter().filter(|key| outbox.is_pending("n", key)).collect()
    }

    #[test]
    fn a_retry_confirms_only_what_was_enqueued_before_it_began() {
        let outbox = Outbox::new(8);
        outbox.enqueue(&invalidator(), &[Key("a"), Key("b")]);
        let retry = outbox.next_retries().unwrap().remove(0);
        outbox.enqueue(&invalidator(), &[Key("b")]);
        outbox.confirm(&retry, &[Key("a"), Key("b")], outbox.failovers(), Instant::now());
        assert_eq!(pending(&outbox), ["b"]);
    }

    #[test]
    fn a_key_that_comes_during_a_clear_outlasts_it_and_asks_for_no_other() {
        let outbox = Outbox::new(8);
        outbox.enqueue(&invalidator(), &[Subject::Namespace, Key("a")]);
        let clear = outbox.next_retries().unwrap().remove(0);
        assert!(clear.keys.is_empty());
        outbox.enqueue(&invalidator(), &[Key("b")]);
        outbox.confirm(&clear, &[Subject::Namespace], outbox.failovers(), Instant::now());
        assert_eq!(pending(&outbox), ["b"]);
    }

    #[test]
    fn a_confirmation_from_before_a_failover_is_not_believed() {
        let outbox = Outbox::new(8);
        let now = Instant::now();
        outbox.enqueue(&invalidator(), &[Key("a")]);
        let retry = outbox.next_retries().unwrap().remove(0);
        let before = outbox.failovers();
        outbox.enqueue_recent(now);
        outbox.confirm(&retry, &[Key("a")], before, now);
        assert!(!outbox.remember(&invalidator(), &[Key("b")], before, now));
        assert_eq!(pending(&outbox), ["a"]);
    }

    #[test]
    fn a_failover_repeats_the_last_minute_or_clears_what_did_not_fit() {
        for (capacity, expected) in [(8, &["b", "c"][..]), (1, &["a", "b", "c"])] {
            let outbox = Outbox::new(capacity);
            let start = Instant::now();
            outbox.remember(&invalidator(), &[Key("a")], outbox.failovers(), start);
            outbox.remember(
                &invalidator(),
                &[Key("b"), Key("c")],
                outbox.failovers(),
                start + REPEAT_WINDOW,
            );
            let distrusted = outbox.enqueue_recent(start + REPEAT_WINDOW * 3 / 2);
            assert_eq!((&pending(&outbox)[..], distrusted.len()), (expected, expected.len() - 2));
        }
    }
}

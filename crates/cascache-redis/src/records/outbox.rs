//! The invalidations that this process still owes Redis, and those it may have to repeat.

use std::collections::{HashMap, VecDeque};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use cascache_core::backend::Scope;
use cascache_core::internal::Mutex;
use cascache_core::{Error, ErrorKind};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use super::revoke::Origin;
use crate::board::Role;

/// How long a deposed primary is assumed to go unnoticed at most.
const REPEAT_WINDOW: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
pub(super) enum Debt<K> {
    Key(K),
    Namespace,
}

/// How many times the primary has changed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Epoch(u64);

/// Orders debts against attempts: an attempt pays only the debts made before it began.
type Serial = u64;

pub(crate) struct Outbox {
    capacity: usize,
    /// Spares reads the lock while nothing is owed.
    owing: AtomicBool,
    epoch: AtomicU64,
    ledger: Mutex<Ledger>,
    settled: Notify,
}

#[derive(Default)]
struct Ledger {
    owed: HashMap<String, Owed>,
    serial: Serial,
    has_worker: bool,
    recent: VecDeque<(Instant, Origin, Box<str>)>,
    /// The namespaces that were cleared of late, or whose recent keys did not all fit.
    recent_namespaces: HashMap<String, (Instant, Origin)>,
}

/// What is owed in one namespace.
struct Owed {
    origin: Origin,
    keys: HashMap<Box<str>, Serial>,
    namespace: Option<Serial>,
}

/// One attempt's worth of debts: these keys or, if there are none, the whole namespace.
pub(super) struct Batch {
    pub(super) origin: Origin,
    pub(super) keys: Vec<Box<str>>,
    serial: Serial,
}

impl Outbox {
    pub(crate) fn new(capacity: usize) -> Self {
        Self {
            capacity,
            owing: false.into(),
            epoch: 0.into(),
            ledger: Mutex::default(),
            settled: Notify::new(),
        }
    }

    /// Whether this process must miss on `key`.
    #[inline]
    pub(crate) fn owes(&self, namespace: &str, key: &str) -> bool {
        self.owing.load(SeqCst)
            && (self.ledger.lock().owed.get(namespace))
                .is_some_and(|owed| owed.namespace.is_some() || owed.keys.contains_key(key))
    }

    pub(crate) fn epoch(&self) -> Epoch {
        Epoch(self.epoch.load(SeqCst))
    }

    /// Records `debts`, and tells whether that made the whole namespace owed.
    pub(super) fn owe(&self, origin: &Origin, debts: &[Debt<&str>]) -> bool {
        self.add(&mut self.ledger.lock(), origin, debts)
    }

    fn add(&self, ledger: &mut Ledger, origin: &Origin, debts: &[Debt<&str>]) -> bool {
        ledger.serial += 1;
        let mut room =
            self.capacity.saturating_sub(ledger.owed.values().map(|owed| owed.keys.len()).sum());
        let new = || Owed { origin: origin.clone(), keys: HashMap::new(), namespace: None };
        let owed = ledger.owed.entry(origin.scope.namespace().to_owned()).or_insert_with(new);
        if let Role::Member(_) = origin.role {
            owed.origin = origin.clone();
        }
        let was_trusted = owed.namespace.is_none();
        for debt in debts {
            match *debt {
                Debt::Key(key)
                    if owed.namespace.is_none() && (room > 0 || owed.keys.contains_key(key)) =>
                {
                    room -= usize::from(owed.keys.insert(key.into(), ledger.serial).is_none());
                }
                _ => (owed.keys, owed.namespace) = (HashMap::new(), Some(ledger.serial)),
            }
        }
        self.owing.store(true, SeqCst);
        was_trusted && owed.namespace.is_some()
    }

    /// Notes confirmed invalidations, unless the primary has changed since `epoch`.
    pub(super) fn remember(&self, origin: &Origin, done: &[Debt<&str>], epoch: Epoch) -> bool {
        self.note(&mut self.ledger.lock(), origin, done, epoch)
    }

    fn note(
        &self,
        ledger: &mut Ledger,
        origin: &Origin,
        done: &[Debt<&str>],
        epoch: Epoch,
    ) -> bool {
        if epoch != self.epoch() {
            return false;
        }
        let now = Instant::now();
        ledger.forget_old(now);
        for debt in done {
            match *debt {
                Debt::Key(key) => ledger.recent.push_back((now, origin.clone(), key.into())),
                Debt::Namespace => ledger.remember_namespace(now, origin.clone()),
            }
            if ledger.recent.len() > self.capacity
                && let Some((when, origin, _)) = ledger.recent.pop_front()
            {
                ledger.remember_namespace(when, origin);
            }
        }
        true
    }

    /// Owes the recent invalidations once more, and returns the namespaces now owed whole.
    pub(super) fn owe_recent(&self) -> Vec<Scope> {
        let mut ledger = self.ledger.lock();
        self.epoch.fetch_add(1, SeqCst);
        ledger.forget_old(Instant::now());
        let namespaces: Vec<_> =
            ledger.recent_namespaces.drain().map(|(_, (_, origin))| (origin, None)).collect();
        let keys: Vec<_> =
            ledger.recent.drain(..).map(|(_, origin, key)| (origin, Some(key))).collect();
        let mut distrusted = Vec::new();
        for (origin, key) in namespaces.into_iter().chain(keys) {
            if self.add(&mut ledger, &origin, &[key.as_deref().map_or(Debt::Namespace, Debt::Key)])
            {
                distrusted.push(origin.scope);
            }
        }
        distrusted
    }

    /// Whether the caller must start the one task that works off the debts.
    pub(super) fn hire_worker(&self) -> bool {
        let mut ledger = self.ledger.lock();
        let needed = !ledger.has_worker && !ledger.owed.is_empty();
        ledger.has_worker |= needed;
        needed
    }

    /// What to try next. With `None` the worker is dismissed.
    pub(super) fn next_batches(&self) -> Option<Vec<Batch>> {
        let mut ledger = self.ledger.lock();
        ledger.has_worker = !ledger.owed.is_empty();
        let serial = ledger.serial;
        let batch = |owed: &Owed| Batch {
            origin: owed.origin.clone(),
            keys: owed.keys.keys().cloned().collect(),
            serial,
        };
        ledger.has_worker.then(|| ledger.owed.values().map(batch).collect())
    }

    /// Strikes off what an attempt at `batch`, begun in `epoch`, has confirmed.
    pub(super) fn settle(&self, batch: &Batch, done: &[Debt<&str>], epoch: Epoch) {
        let mut ledger = self.ledger.lock();
        if !self.note(&mut ledger, &batch.origin, done, epoch) {
            return;
        }
        if let Some(owed) = ledger.owed.get_mut(batch.origin.scope.namespace()) {
            for debt in done {
                match *debt {
                    Debt::Key(key) if owed.keys.get(key) <= Some(&batch.serial) => {
                        owed.keys.remove(key);
                    }
                    Debt::Key(_) => {}
                    Debt::Namespace => {
                        owed.namespace.take_if(|serial| *serial <= batch.serial);
                    }
                }
            }
        }
        ledger.owed.retain(|_, owed| owed.namespace.is_some() || !owed.keys.is_empty());
        self.owing.store(!ledger.owed.is_empty(), SeqCst);
        self.settled.notify_waiters();
    }

    /// Waits up to `limit` until nothing is owed in `namespace`, or in any.
    pub(crate) async fn drained(
        &self,
        namespace: Option<&str>,
        limit: Duration,
    ) -> Result<(), Error> {
        let wait = async {
            loop {
                let settled = self.settled.notified();
                if self.left(namespace).is_ok() {
                    return;
                }
                settled.await;
            }
        };
        let _ = timeout(limit, wait).await;
        self.left(namespace)
    }

    fn left(&self, namespace: Option<&str>) -> Result<(), Error> {
        let ledger = self.ledger.lock();
        let left: Vec<_> =
            ledger.owed.iter().filter(|(name, _)| namespace.is_none_or(|it| it == *name)).collect();
        if left.is_empty() {
            return Ok(());
        }
        let describe = |(name, owed): &(&String, &Owed)| match owed.namespace {
            Some(_) => format!("all of `{name}`"),
            None => format!("keys of `{name}`"),
        };
        let message = format!(
            "Redis has not confirmed the invalidation of {}; other processes may serve old values until \
             you invalidate or clear them",
            left.iter().map(describe).collect::<Vec<_>>().join(", ")
        );
        let keys = left.iter().flat_map(|(_, owed)| owed.keys.keys().cloned());
        Err(Error::new(ErrorKind::Timeout, message).with_unconfirmed_keys(keys))
    }
}

impl Ledger {
    fn remember_namespace(&mut self, when: Instant, origin: Origin) {
        match self.recent_namespaces.get_mut(origin.scope.namespace()) {
            Some((latest, _)) => *latest = when.max(*latest),
            None => drop(
                self.recent_namespaces.insert(origin.scope.namespace().to_owned(), (when, origin)),
            ),
        }
    }

    fn forget_old(&mut self, now: Instant) {
        let is_old = |when: Instant| now.duration_since(when) > REPEAT_WINDOW;
        while self.recent.pop_front_if(|(when, ..)| is_old(*when)).is_some() {}
        self.recent_namespaces.retain(|_, (when, _)| !is_old(*when));
    }
}

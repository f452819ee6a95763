//! The queues of the keys of one lane.

use std::collections::VecDeque;
use std::iter;
use std::sync::Arc;

use cascache_core::{Bytes, Error};
use foldhash::{HashMap, HashMapExt};
use smol_str::SmolStr;
use tokio::sync::oneshot;

use super::deque::Deque;
use super::kind::Kind;

/// What an atomic change answered: yes or no, and a number.
pub(super) struct Decision {
    pub(super) yes: bool,
    pub(super) number: Bytes,
}

pub(super) type Asker<T> = oneshot::Sender<Result<T, Error>>;

pub(super) enum Job<K: Kind> {
    /// A change that has been made in memory, and how many writes it stands for.
    Behind(K::Change, u64),
    /// A change for Redis to decide.
    Atomic(K::Change, Asker<Decision>),
    Fetch(Vec<Asker<Option<Arc<K::State>>>>),
    /// Keeps the place of a job whose caller has been told that it failed.
    Withdrawn,
}

impl<K: Kind> Job<K> {
    /// Tells a caller who is waiting of `error`. A write behind stays as it is.
    pub(super) fn withdraw(&mut self, error: &Error) {
        match std::mem::replace(self, Self::Withdrawn) {
            Self::Atomic(_, waiter) => {
                let _ = waiter.send(Err(error.clone()));
            }
            Self::Fetch(waiters) => {
                for waiter in waiters {
                    let _ = waiter.send(Err(error.clone()));
                }
            }
            other => *self = other,
        }
    }

    fn is_wanted(&self) -> bool {
        match self {
            Self::Behind(..) => true,
            Self::Atomic(_, waiter) => !waiter.is_closed(),
            Self::Fetch(waiters) => waiters.iter().any(|waiter| !waiter.is_closed()),
            Self::Withdrawn => false,
        }
    }
}

/// The jobs of one key.
struct Queue<K: Kind> {
    jobs: Deque<Job<K>>,
    /// The place of the write to each [part](Kind::part), among the jobs at the back that have one.
    parts: HashMap<String, usize>,
}

impl<K: Kind> Queue<K> {
    fn push(&mut self, mut job: Job<K>) {
        match (&mut job, self.jobs.back_mut()) {
            (Job::Fetch(waiters), Some(Job::Fetch(earlier))) => return earlier.append(waiters),
            (Job::Behind(change, _), _) if let Some(part) = K::part(change) => {
                self.parts.insert(part.to_owned(), self.jobs.len());
            }
            _ => self.parts.clear(),
        }
        self.jobs.push_back(job);
    }

    fn merge(&mut self, change: K::Change) -> Result<(), K::Change> {
        let earlier = match K::part(&change) {
            Some(part) => self.parts.get(part).and_then(|place| self.jobs.get_mut(*place)),
            None => {
                self.parts.clear();
                self.jobs.back_mut()
            }
        };
        let Some(Job::Behind(queued, writes)) = earlier else { return Err(change) };
        K::absorb(queued, change).map(|()| *writes += 1)
    }
}

pub(super) struct Lane<K: Kind> {
    queues: HashMap<SmolStr, Queue<K>>,
    /// The keys of `queues`, oldest first.
    turns: VecDeque<SmolStr>,
    /// The keys of the batch that Redis has not confirmed yet.
    sent: Vec<SmolStr>,
    /// Why that batch is waiting to be sent again.
    pub(super) stalled: Option<Error>,
}

impl<K: Kind> Lane<K> {
    pub(super) fn new() -> Self {
        Self { queues: HashMap::new(), turns: VecDeque::new(), sent: Vec::new(), stalled: None }
    }

    fn queue(&mut self, key: SmolStr) -> &mut Queue<K> {
        self.queues.entry(key).or_insert_with_key(|key| {
            self.turns.push_back(key.clone());
            Queue { jobs: Deque::new(), parts: HashMap::new() }
        })
    }

    pub(super) fn push(&mut self, key: &str, job: Job<K>) {
        self.queue(key.into()).push(job);
    }

    /// Whether [`merge`](Self::merge) would take any change to `key`.
    pub(super) fn merges_any(&self, key: &str) -> bool {
        K::ALWAYS_ABSORBS
            && matches!(self.queues.get(key).and_then(|it| it.jobs.back()), Some(Job::Behind(..)))
    }

    /// Merges `change` into a queued write, or gives it back.
    pub(super) fn merge(&mut self, key: &str, change: K::Change) -> Result<(), K::Change> {
        match self.queues.get_mut(key) {
            Some(queue) => queue.merge(change),
            None => Err(change),
        }
    }

    /// The changes to `key` that memory has and Redis has not been sent.
    pub(super) fn unsent(&self, key: &str) -> impl Iterator<Item = &K::Change> {
        let jobs = self.queues.get(key).into_iter().flat_map(|queue| queue.jobs.iter());
        jobs.filter_map(|job| if let Job::Behind(change, _) = job { Some(change) } else { None })
    }

    /// Takes up to `limit` jobs, each key's in order.
    pub(super) fn take(&mut self, limit: usize) -> Vec<(SmolStr, Job<K>)> {
        let mut jobs = Vec::new();
        while jobs.len() < limit
            && let Some(key) = self.turns.pop_front()
            && let Some(Queue { jobs: mut queued, .. }) = self.queues.remove(&key)
        {
            let taken = iter::from_fn(|| queued.pop_front()).take(limit - jobs.len());
            jobs.extend(taken.filter(Job::is_wanted).map(|job| (key.clone(), job)));
            if queued.back().is_some() {
                self.queue(key).jobs = queued;
            }
        }
        self.sent = jobs.iter().map(|(key, _)| key.clone()).collect();
        jobs
    }

    /// Returns the last of the jobs that were taken to the front of their queues.
    pub(super) fn put_back(&mut self, jobs: Vec<(SmolStr, Job<K>)>) {
        for (key, job) in jobs.into_iter().rev() {
            let queue = self.queue(key);
            queue.parts.clear();
            queue.jobs.push_front(job);
        }
    }

    /// The keys with jobs that are queued or in flight.
    pub(super) fn busy_keys(&self) -> Vec<SmolStr> {
        self.sent.iter().chain(&self.turns).cloned().collect()
    }

    /// Fails the callers who are waiting, and those who come until the lane has moved on.
    pub(super) fn stall(&mut self, error: &Error) {
        if self.stalled.replace(error.clone()).is_none() {
            self.queues
                .values_mut()
                .flat_map(|queue| queue.jobs.iter_mut())
                .for_each(|job| job.withdraw(error));
        }
    }

    /// The batch in flight is over.
    pub(super) fn moved_on(&mut self) {
        self.stalled = None;
        self.sent.clear();
    }
}

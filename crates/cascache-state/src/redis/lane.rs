//! The queues of the keys of one lane.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use cascache_core::{Bytes, Error};
use tokio::sync::oneshot;

use super::kind::Kind;

/// How far back a write looks for one to merge with.
const MERGE_DEPTH: usize = 16;

/// What an atomic change answered: yes or no, and a number.
pub(super) struct Outcome {
    pub(super) yes: bool,
    pub(super) number: Bytes,
}

pub(super) type Waiter<T> = oneshot::Sender<Result<T, Error>>;

pub(super) enum Job<K: Kind> {
    /// A change that has been made in memory, and how many writes it stands for.
    Behind(K::Change, u64),
    /// A change for Redis to decide.
    Atomic(K::Change, Waiter<Outcome>),
    Fetch(Waiter<Option<K::State>>),
    /// Keeps the place of a job whose caller has been told that it failed.
    Withdrawn,
}

impl<K: Kind> Job<K> {
    /// Tells a caller who is waiting of `error`. A write behind stays as it is.
    pub(super) fn withdraw(&mut self, error: &Error) {
        match std::mem::replace(self, Self::Withdrawn) {
            Self::Atomic(_, waiter) => drop(waiter.send(Err(error.clone()))),
            Self::Fetch(waiter) => drop(waiter.send(Err(error.clone()))),
            other => *self = other,
        }
    }

    fn is_wanted(&self) -> bool {
        match self {
            Self::Behind(..) => true,
            Self::Atomic(_, waiter) => !waiter.is_closed(),
            Self::Fetch(waiter) => !waiter.is_closed(),
            Self::Withdrawn => false,
        }
    }
}

pub(super) struct Lane<K: Kind> {
    queues: HashMap<Arc<str>, VecDeque<Job<K>>>,
    /// The keys of `queues`, oldest first.
    turns: VecDeque<Arc<str>>,
    /// The keys of the batch that Redis has not confirmed yet.
    sent: Vec<Arc<str>>,
    /// Why that batch is waiting to be sent again.
    pub(super) stalled: Option<Error>,
}

impl<K: Kind> Lane<K> {
    pub(super) fn new() -> Self {
        Self { queues: HashMap::new(), turns: VecDeque::new(), sent: Vec::new(), stalled: None }
    }

    pub(super) fn push(&mut self, key: &str, job: Job<K>) {
        if let Some(queue) = self.queues.get_mut(key) {
            return queue.push_back(job);
        }
        let key: Arc<str> = key.into();
        self.turns.push_back(Arc::clone(&key));
        self.queues.insert(key, VecDeque::from([job]));
    }

    /// Merges `change` into a queued write, or gives it back.
    pub(super) fn merge(&mut self, key: &str, mut change: K::Change) -> Result<(), K::Change> {
        for job in self.queues.get_mut(key).into_iter().flatten().rev().take(MERGE_DEPTH) {
            let Job::Behind(queued, writes) = job else { break };
            change = match K::absorb(queued, change) {
                Ok(()) => {
                    *writes += 1;
                    return Ok(());
                }
                Err(change) => change,
            };
            if !K::commute(queued, &change) {
                break;
            }
        }
        Err(change)
    }

    /// The changes to `key` that memory has and Redis has not been sent.
    pub(super) fn unsent(&self, key: &str) -> impl Iterator<Item = &K::Change> {
        let jobs = self.queues.get(key).into_iter().flatten();
        jobs.filter_map(|job| if let Job::Behind(change, _) = job { Some(change) } else { None })
    }

    /// Takes up to `limit` jobs, each key's in order.
    pub(super) fn take(&mut self, limit: usize) -> Vec<(Arc<str>, Job<K>)> {
        let mut jobs = Vec::new();
        while jobs.len() < limit
            && let Some(key) = self.turns.pop_front()
            && let Some(mut queue) = self.queues.remove(&key)
        {
            let taken = queue.drain(..queue.len().min(limit - jobs.len()));
            jobs.extend(taken.filter(Job::is_wanted).map(|job| (Arc::clone(&key), job)));
            if !queue.is_empty() {
                self.turns.push_back(Arc::clone(&key));
                self.queues.insert(key, queue);
            }
        }
        self.sent = jobs.iter().map(|(key, _)| Arc::clone(key)).collect();
        jobs
    }

    /// The keys with jobs that are queued or in flight.
    pub(super) fn busy_keys(&self) -> Vec<Arc<str>> {
        self.sent.iter().chain(&self.turns).cloned().collect()
    }

    /// The batch in flight is over.
    pub(super) fn moved_on(&mut self) {
        self.stalled = None;
    }

    /// Fails the callers who are waiting, and those who come until the lane moves again.
    pub(super) fn stall(&mut self, error: &Error) {
        if self.stalled.replace(error.clone()).is_none() {
            self.queues.values_mut().flatten().for_each(|job| job.withdraw(error));
        }
    }
}

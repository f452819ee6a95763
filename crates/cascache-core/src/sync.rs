//! Locks and thread-locals. Unit tests swap in shuttle's, so that it explores the real code.
//!
//! Poisoning is ignored: only user code (a `Clone`, a `Drop`, a weigher) can panic under a lock,
//! and that must not take the cache down.

#[cfg(not(test))]
use std::sync as imp;
use std::sync::PoisonError;
#[cfg(not(test))]
pub(crate) use std::{thread::LocalKey, thread_local};

pub(crate) use imp::atomic::{AtomicU32, AtomicU64};
#[cfg(test)]
use shuttle::sync as imp;
#[cfg(test)]
pub(crate) use shuttle::{thread::LocalKey, thread_local};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::version::Token;

/// A mutex that cannot be poisoned.
#[derive(Debug, Default)]
pub struct Mutex<T>(imp::Mutex<T>);

impl<T> Mutex<T> {
    /// A mutex around `value`.
    pub fn new(value: T) -> Self {
        Self(imp::Mutex::new(value))
    }

    /// Blocks until the lock is free.
    pub fn lock(&self) -> imp::MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Gives a value cache lines of its own.
#[derive(Debug, Default)]
#[repr(align(128))]
pub(crate) struct Padded<T>(pub(crate) T);

/// State split by key over several locks.
#[derive(Debug)]
pub struct Sharded<T> {
    shards: Box<[Padded<imp::RwLock<T>>]>,
    seed: u64,
}

impl<T> Sharded<T> {
    /// `count` shards, and at least one.
    pub fn new(count: usize, mut shard: impl FnMut() -> T) -> Self {
        Self::from_fn(count, |_| shard())
    }

    /// The same for shards that need to know their place.
    pub fn from_fn(count: usize, shard: impl FnMut(usize) -> T) -> Self {
        let shards = (0..count.max(1)).map(shard).map(imp::RwLock::new).map(Padded).collect();
        // Random, so that nobody can pick keys that share a shard; shuttle needs repeatable runs.
        let seed = if cfg!(test) { 0 } else { Token::mint().to_bits() };
        Self { shards, seed }
    }

    /// The hash that places `key`. Its high bits pick the shard; the low ones are free for reuse.
    #[inline]
    pub(crate) fn hash(&self, key: &str) -> u64 {
        xxh3_64_with_seed(key.as_bytes(), self.seed)
    }

    /// Locks the shard of `key` for reading.
    #[inline]
    pub fn read(&self, key: &str) -> imp::RwLockReadGuard<'_, T> {
        self.shards[self.place_of(key)].0.read().unwrap_or_else(PoisonError::into_inner)
    }

    /// Locks the shard of `key` for writing.
    #[inline]
    pub fn write(&self, key: &str) -> imp::RwLockWriteGuard<'_, T> {
        self.write_at(self.place_of(key))
    }

    /// Locks the shard at `place` for writing.
    #[inline]
    pub fn write_at(&self, place: usize) -> imp::RwLockWriteGuard<'_, T> {
        self.shards[place].0.write().unwrap_or_else(PoisonError::into_inner)
    }

    /// Locks each shard in turn for writing.
    pub fn write_each(&self) -> impl Iterator<Item = imp::RwLockWriteGuard<'_, T>> {
        (0..self.shards.len()).map(|place| self.write_at(place))
    }

    /// The place of the shard of `key`.
    #[inline]
    pub fn place_of(&self, key: &str) -> usize {
        (((self.hash(key) >> 32) * self.shards.len() as u64) >> 32) as usize
    }
}

//! The callers' side of the queues.

use std::collections::BTreeSet;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, MutexGuard, OnceLock};
use std::time::{Duration, Instant};

use cascache_core::internal::{Mutex, check_key};
use cascache_core::{Error, ErrorKind};
use futures_util::future::join_all;
use tokio::sync::{Notify, Semaphore, SemaphorePermit, oneshot, watch};

use super::kind::Kind;
use super::lane::{Asker, Decision, Job, Lane};
use super::names::{LANES, Names, lane_of};
use super::transport::Transport;
use super::{Backing, Mode};
use crate::Options;
use crate::table::{Slot, Table, Upkeep};

/// How many keys `warm` and `flush` queue at once.
const KEYS_AT_ONCE: usize = 1_024;

pub(super) struct Engine<K: Kind> {
    pub(super) kind: K,
    pub(super) table: Arc<Table<K::State>>,
    pub(super) backing: Backing,
    pub(super) transport: Transport,
    pub(super) names: Names,
    /// A lane is locked before a shard, so that memory and the queue see a key's writes in one order.
    pub(super) lanes: Box<[Mutex<Lane<K>>]>,
    /// One permit for each write behind that is queued or in flight.
    pub(super) room: Semaphore,
    pub(super) work: Notify,
    /// Whether a batch has failed, and waits to be sent again.
    pub(super) is_stalled: watch::Sender<bool>,
    pending: AtomicU64,
    written: AtomicU64,
    dropped: AtomicU64,
    /// Set when the connection begins to close, after which no write can reach Redis.
    pub(super) refuses_writes: AtomicBool,
    pub(super) dropped_while_closing: Mutex<BTreeSet<String>>,
    /// When the worker must give up, once closing has begun.
    pub(super) closing: OnceLock<Instant>,
    /// Whether the worker has ended.
    pub(super) has_ended: watch::Sender<bool>,
}

impl<K: Kind> Engine<K> {
    pub(super) fn new(
        kind: K,
        backing: Backing,
        options: Options,
        upkeep: Upkeep<K::State>,
    ) -> Result<Self, Error> {
        let backing = backing.checked()?;
        Ok(Self {
            kind,
            table: Table::start(options, upkeep)?,
            names: Names::new(K::TAG, &backing.namespace),
            lanes: (0..LANES).map(|_| Mutex::new(Lane::new())).collect(),
            room: Semaphore::new(backing.queue_capacity),
            transport: Transport::new(backing.redis.clone()),
            backing,
            is_stalled: watch::Sender::new(false),
            written: 0.into(),
            refuses_writes: false.into(),
            work: Notify::new(),
            pending: 0.into(),
            dropped: 0.into(),
            dropped_while_closing: Mutex::default(),
            closing: OnceLock::new(),
            has_ended: watch::Sender::new(false),
        })
    }

    pub(super) fn is_read_through(&self) -> bool {
        self.backing.mode == Mode::ReadThrough
    }

    /// Looks at the state of `key`: in memory or, in read-through mode, else in Redis.
    pub(super) async fn read<R>(
        &self,
        key: &str,
        look: impl Fn(&K::State, Duration) -> R,
    ) -> Result<Option<R>, Error> {
        self.check(key)?;
        match self.table.read(key, &look) {
            None if self.is_read_through() => {
                Ok(Box::pin(self.fetch(key)).await?.map(|state| look(&state, self.table.now())))
            }
            local => Ok(local),
        }
    }

    /// Changes memory now, and queues the change that `write` returns.
    pub(super) async fn write_behind<R>(
        &self,
        key: &str,
        write: impl FnOnce(&mut Slot<'_, K::State>) -> (R, Option<K::Change>),
    ) -> Result<R, Error> {
        if let Some((lane, permit)) = self.lane_with_room(key) {
            return self.write_and_queue(lane, permit, key, write);
        }
        let permit = Box::pin(self.await_room()).await;
        self.write_and_queue(self.lanes[lane_of(key)].lock(), permit, key, write)
    }

    /// The lane of `key`, if a write needs no wait: it will merge into a queued one, or has a permit.
    fn lane_with_room(
        &self,
        key: &str,
    ) -> Option<(MutexGuard<'_, Lane<K>>, Option<SemaphorePermit<'_>>)> {
        let lane = self.lanes[lane_of(key)].lock();
        let permit = if lane.merges_any(key) { None } else { Some(self.room.try_acquire().ok()?) };
        Some((lane, permit))
    }

    /// With no `permit`, a change that merges into no other is dropped.
    fn write_and_queue<R>(
        &self,
        mut lane: MutexGuard<'_, Lane<K>>,
        permit: Option<SemaphorePermit<'_>>,
        key: &str,
        write: impl FnOnce(&mut Slot<'_, K::State>) -> (R, Option<K::Change>),
    ) -> Result<R, Error> {
        self.check(key)?;
        if self.refuses_writes.load(SeqCst) {
            return Err(Error::new(ErrorKind::Closed, "the Redis connection has been closed"));
        }
        let ((result, change), evicted) = self.table.edit_quietly(key, |slot| {
            let written = write(slot);
            self.limit_age(slot, slot.now);
            written
        });
        let mut is_new_job = false;
        if let Some(change) = change {
            self.pending.fetch_add(1, SeqCst);
            if let Err(change) = lane.merge(key, change) {
                match permit {
                    Some(permit) => {
                        permit.forget();
                        lane.push(key, Job::Behind(change, 1));
                        is_new_job = true;
                    }
                    None => self.count_dropped(key, 1),
                }
            }
        }
        drop(lane);
        if is_new_job {
            self.work.notify_one();
        }
        self.table.report(evicted);
        Ok(result)
    }

    /// Waits for room in a full queue, for as long as the mode and the options say.
    async fn await_room(&self) -> Option<SemaphorePermit<'_>> {
        let mut permit = pin!(async { self.room.acquire().await.ok() });
        if let Some(limit) = self.backing.wait_when_full {
            return if limit.is_zero() {
                None
            } else {
                self.transport.timeout(limit, permit).await.ok()?
            };
        }
        if !self.is_read_through() {
            return None;
        }
        let mut is_stalled = self.is_stalled.subscribe();
        loop {
            let written = self.written.load(SeqCst);
            tokio::select! {
                biased;
                _ = is_stalled.wait_for(|is_stalled| *is_stalled) => return None,
                permit = self.transport.timeout(self.backing.timeout, &mut permit) => match permit {
                    Ok(permit) => return permit,
                    Err(_) if self.written.load(SeqCst) > written => {}
                    Err(_) => break,
                },
            }
        }
        // Spares the next writes the same wait. The worker resets it when it gets through.
        self.is_stalled.send_replace(true);
        None
    }

    /// Ends the copy in `slot`, which was true at `known`, when `refresh_after` is over.
    pub(super) fn limit_age(&self, slot: &mut Slot<'_, K::State>, known: Duration) {
        if let Some(age) = self.backing.refresh_after {
            slot.update(|item| item.until = item.until.min(known + age));
        }
    }

    /// Makes a change that Redis need not hear of.
    pub(super) fn edit_in_memory<R>(
        &self,
        key: &str,
        edit: impl FnOnce(&mut Slot<'_, K::State>) -> R,
    ) -> Result<R, Error> {
        self.check(key).map(|()| self.table.edit(key, edit))
    }

    /// Has Redis decide `change`, after the writes that are queued for `key`.
    pub(super) async fn atomically(&self, key: &str, change: K::Change) -> Result<Decision, Error> {
        self.ask(key, |waiter| Job::Atomic(change, waiter)).await
    }

    pub(super) async fn fetch(&self, key: &str) -> Result<Option<Arc<K::State>>, Error> {
        self.ask(key, |waiter| Job::Fetch(vec![waiter])).await
    }

    async fn ask<T>(&self, key: &str, job: impl FnOnce(Asker<T>) -> Job<K>) -> Result<T, Error> {
        let (waiter, answer) = oneshot::channel();
        {
            let mut lane = self.lanes[lane_of(key)].lock();
            self.check(key)?;
            lane.stalled.clone().map_or(Ok(()), Err)?;
            lane.push(key, job(waiter));
        }
        self.work.notify_one();
        self.transport
            .timeout(self.backing.timeout, answer)
            .await?
            .unwrap_or_else(|_| Err(closed()))
    }

    pub(super) async fn delete(&self, key: &str) -> Result<(), Error> {
        self.write_behind(key, |slot| (slot.remove(), Some(K::DELETE))).await.map(|_| ())
    }

    pub(super) async fn warm(&self, mut keys: Vec<&str>) -> Result<usize, Error> {
        keys.sort_unstable();
        keys.dedup();
        let mut found = 0;
        for keys in keys.chunks(KEYS_AT_ONCE) {
            let fetches: Vec<_> = keys.iter().map(|key| self.fetch(key)).collect();
            for fetched in join_all(fetches).await {
                match fetched {
                    Ok(state) => found += usize::from(state.is_some()),
                    Err(error) if error.kind() == ErrorKind::Codec => {}
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(found)
    }

    pub(super) async fn flush(&self) -> Result<(), Error> {
        // A key that is only queued so far would not turn up in the scan.
        let queued: Vec<_> = self.lanes.iter().flat_map(|lane| lane.lock().busy_keys()).collect();
        self.delete_in_redis(queued.iter().map(|key| &**key).collect()).await?;
        let mut scan = self.transport.scan(self.names.pattern()).await?;
        while let Some(names) = scan.step().await? {
            self.delete_in_redis(names.iter().filter_map(|name| self.names.key_of(name)).collect())
                .await?;
        }
        self.table.clear();
        Ok(())
    }

    async fn delete_in_redis(&self, keys: Vec<&str>) -> Result<(), Error> {
        for keys in keys.chunks(KEYS_AT_ONCE) {
            let deletions: Vec<_> =
                keys.iter().map(|key| self.atomically(key, K::DELETE)).collect();
            join_all(deletions).await.into_iter().try_for_each(|deleted| deleted.map(drop))?;
        }
        Ok(())
    }

    pub(super) fn pending_writes(&self) -> u64 {
        self.pending.load(SeqCst)
    }

    pub(super) fn dropped_writes(&self) -> u64 {
        self.dropped.load(SeqCst)
    }

    pub(super) fn count_written(&self, writes: u64) {
        self.written.fetch_add(writes, SeqCst);
        self.pending.fetch_sub(writes, SeqCst);
    }

    pub(super) fn count_dropped(&self, key: &str, writes: u64) {
        if self.closing.get().is_some() || self.refuses_writes.load(SeqCst) {
            self.dropped_while_closing.lock().insert(key.to_owned());
        }
        self.dropped.fetch_add(writes, SeqCst);
        self.pending.fetch_sub(writes, SeqCst);
    }

    fn check(&self, key: &str) -> Result<(), Error> {
        if self.closing.get().is_some() { Err(closed()) } else { check_key(key) }
    }
}

pub(super) fn closed() -> Error {
    Error::new(ErrorKind::Closed, "the state has been closed")
}

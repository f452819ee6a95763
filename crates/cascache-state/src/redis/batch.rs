//! The jobs of one lane that go to Redis in one script call.
//!
//! A batch has a serial number, and Redis keeps a receipt of the latest. One that is sent again is
//! answered from the receipt, and one that arrives after its successor is refused.

use std::sync::Arc;
use std::time::Duration;

use cascache_core::backend::Token;
use cascache_core::{Bytes, Error, ErrorKind};
use smol_str::SmolStr;
use tokio::time::Instant;

use super::engine::Engine;
use super::kind::{Kind, Words, deadline, garbage};
use super::lane::{Decision, Job};
use super::names::Names;
use super::transport::{Op, Reply, number, unexpected};
use crate::counters::overflow;

/// A batch takes no more jobs once it is this large, so that it can be sent within a timeout.
const BYTES_PER_BATCH: usize = 1 << 20;

pub(super) struct Batch<K: Kind> {
    pub(super) lane: usize,
    pub(super) writer: Token,
    serial: u64,
    /// Tells it from a batch of the same writer and serial, from a restored snapshot of this machine.
    nonce: Token,
    attempts: u64,
    pub(super) jobs: Vec<(SmolStr, Job<K>)>,
    pub(super) first_sent: Instant,
    /// On the state's clock.
    last_sent: Duration,
}

impl<K: Kind> Batch<K> {
    pub(super) fn new(
        lane: usize,
        writer: Token,
        serial: u64,
        jobs: Vec<(SmolStr, Job<K>)>,
    ) -> Self {
        Self {
            lane,
            writer,
            serial,
            nonce: Token::mint(),
            attempts: 0,
            jobs,
            first_sent: Instant::now(),
            last_sent: Duration::ZERO,
        }
    }

    pub(super) fn op(&mut self, engine: &Engine<K>) -> Op {
        self.last_sent = engine.table.now();
        let mut keys = vec![Names::receipt(self.lane, self.writer)];
        let mut args = vec![number(self.serial).into(), self.nonce.into()];
        let mut bytes = 0;
        for (key, job) in &mut self.jobs {
            if self.attempts == 0 && bytes >= BYTES_PER_BATCH {
                break;
            }
            let words = match job {
                Job::Behind(change, _) if K::has_lapsed(change, self.last_sent) => {
                    Err(Error::new(ErrorKind::Timeout, "the write expired while it waited"))
                }
                Job::Behind(change, _) | Job::Atomic(change, _) => {
                    engine.kind.words(change, self.last_sent)
                }
                Job::Fetch(_) => Ok(Words::new("fetch", [])),
                Job::Withdrawn => Ok(Words::new("skip", [])),
            };
            let Words(name, words) = words.unwrap_or_else(|error| {
                engine.give_up(key, job, &error);
                Words::new("skip", [])
            });
            bytes += words.iter().map(Bytes::len).sum::<usize>();
            keys.push(engine.names.state(key));
            args.push(Bytes::from(name).into());
            args.extend(words.map(Into::into));
        }
        self.attempts += 1;
        engine.lanes[self.lane].lock().put_back(self.jobs.split_off(keys.len() - 1));
        Op::eval(K::script(), keys, args)
    }

    /// Ends every job with its part of `reply`, or fails and leaves them all as they are.
    pub(super) fn finish(&mut self, engine: &Engine<K>, reply: Reply) -> Result<(), Error> {
        if matches!(&reply, Reply::Error(line) if line.starts_with("OVERTAKEN")) {
            // This process never overtakes a batch that it still waits for, so it has a twin.
            self.writer = Token::mint();
        }
        let results = reply.into_results(self.jobs.len())?;
        engine.lanes[self.lane].lock().moved_on();
        for ((key, job), result) in self.jobs.drain(..).zip(results) {
            match job {
                Job::Behind(_, writes) => {
                    engine.room.add_permits(1);
                    match outcome(result) {
                        Ok(_) => engine.count_written(writes),
                        Err(_) => engine.count_dropped(&key, writes),
                    }
                }
                Job::Atomic(_, waiter) => {
                    engine.forget_copy(self.lane, &key);
                    let _ = waiter.send(outcome(result));
                }
                Job::Fetch(waiters) => {
                    let fetched = engine.decode(result, self.last_sent);
                    let state = fetched.map(|fetched| {
                        engine.install(self.lane, &key, fetched, self.last_sent).map(Arc::new)
                    });
                    for waiter in waiters {
                        let _ = waiter.send(state.clone());
                    }
                }
                Job::Withdrawn => {}
            }
        }
        Ok(())
    }

    /// Fails the callers who wait. Tells whether writes are left to send again.
    pub(super) fn fail(&mut self, engine: &Engine<K>, error: &Error) -> bool {
        for (key, job) in &mut self.jobs {
            if let Job::Atomic(..) = job {
                engine.forget_copy(self.lane, key);
            }
            job.withdraw(error);
        }
        self.jobs.iter().any(|(_, job)| matches!(job, Job::Behind(..)))
    }
}

impl<K: Kind> Engine<K> {
    pub(super) fn give_up(&self, key: &str, job: &mut Job<K>, error: &Error) {
        job.withdraw(error);
        if let Job::Behind(_, writes) = std::mem::replace(job, Job::Withdrawn) {
            self.room.add_permits(1);
            self.count_dropped(key, writes);
        }
    }

    /// Redis has changed the key, so the copy is outdated, unless a later write has replaced it.
    fn forget_copy(&self, lane: usize, key: &str) {
        let lane = self.lanes[lane].lock();
        let ((), evicted) = self.table.edit_quietly(key, |slot| {
            if lane.unsent(key).next().is_none() {
                slot.remove();
            }
        });
        drop(lane);
        self.table.report(evicted);
    }

    fn decode(
        &self,
        fetched: Reply,
        sent: Duration,
    ) -> Result<Option<(K::State, Duration)>, Error> {
        match fetched {
            Reply::Nil => Ok(None),
            Reply::Array(pair) => match <[Reply; 2]>::try_from(pair) {
                Ok([Reply::Int(ttl), state]) => {
                    Ok(Some((self.kind.decode(state, sent)?, deadline(ttl, sent))))
                }
                _ => Err(garbage()),
            },
            _ => Err(garbage()),
        }
    }

    /// Makes memory what Redis had plus the writes queued since, and returns what Redis had.
    fn install(
        &self,
        lane: usize,
        key: &str,
        fetched: Option<(K::State, Duration)>,
        asked: Duration,
    ) -> Option<K::State> {
        let state = fetched.as_ref().map(|(state, _)| state.clone());
        let lane = self.lanes[lane].lock();
        let ((), evicted) = self.table.edit_quietly(key, |slot| {
            match fetched {
                Some((state, until)) => slot.put(state, until),
                None => {
                    slot.remove();
                }
            }
            lane.unsent(key).for_each(|change| self.kind.replay(change, slot));
            self.limit_age(slot, asked);
        });
        drop(lane);
        self.table.report(evicted);
        state
    }
}

/// Reads the result of a change. The codes are those of `prelude.lua`.
fn outcome(result: Reply) -> Result<Decision, Error> {
    match result.as_slice() {
        [Reply::Int(code @ (0 | 1)), Reply::Bytes(number)] => {
            Ok(Decision { yes: *code == 1, number: number.clone() })
        }
        [Reply::Int(-1), _] => {
            Err(Error::new(ErrorKind::Backend, "Redis is out of memory and refused the write"))
        }
        [Reply::Int(-2), _] => Err(garbage()),
        [Reply::Int(-3), _] => Err(overflow()),
        _ => Err(unexpected(&result)),
    }
}

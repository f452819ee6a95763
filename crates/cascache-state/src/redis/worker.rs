//! The task that sends the queues to Redis: one batch for each busy lane, all pipelined.

use std::sync::Arc;
use std::time::Duration;

use cascache_core::ErrorKind;
use cascache_core::backend::Token;
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use super::batch::Batch;
use super::engine::{Engine, closed};
use super::kind::Kind;
use super::transport::{Backoff, Op};

use super::names::LANES;

const JOBS_PER_BATCH: usize = 256;
/// In keys and KiB. Writers who wait for room see no progress until a round has ended.
const WEIGHT_PER_ROUND: usize = 4_096;
/// A batch is given up while its receipt, which lasts an hour, can still keep it from counting twice.
const RETRY_FOR: Duration = Duration::from_secs(50 * 60);

struct Worker<K: Kind> {
    engine: Arc<Engine<K>>,
    /// For each lane, the batch that Redis has not confirmed. A lane has one at most.
    batches: Vec<Option<Batch<K>>>,
    /// For each lane, the writer of a batch that was given up. It may still be on its way, and only a
    /// later batch of the same writer keeps it from running out of turn.
    unsettled: Vec<Option<Token>>,
    serial: u64,
    next_lane: usize,
    backoff: Backoff,
    next_retry: Instant,
}

pub(super) async fn run<K: Kind>(engine: Arc<Engine<K>>) {
    let batches = (0..LANES).map(|_| None).collect();
    let mut worker = Worker {
        engine: Arc::clone(&engine),
        batches,
        unsettled: vec![None; LANES],
        serial: 0,
        next_lane: 0,
        backoff: Backoff::after_failure(),
        next_retry: Instant::now(),
    };
    let out_of_time = async {
        // Closing is rare, and a look now and then spares every round a second signal.
        loop {
            match engine.closing.get() {
                Some(deadline) => return sleep_until((*deadline).into()).await,
                None => sleep(engine.backing.close_timeout).await,
            }
        }
    };
    tokio::select! {
        () = worker.work() => {}
        () = out_of_time => {}
    }
}

impl<K: Kind> Worker<K> {
    /// Ends when the engine is closing and nothing is left.
    async fn work(&mut self) {
        loop {
            let is_closing = self.engine.closing.get().is_some();
            let (lanes, ops) = self.next_round();
            if !lanes.is_empty() {
                self.send(lanes, ops).await;
            } else if self.batches.iter().any(Option::is_some) {
                let _ = timeout_at(self.next_retry, self.engine.work.notified()).await;
            } else if is_closing {
                return;
            } else {
                self.engine.work.notified().await;
            }
        }
    }

    /// The lanes to send next, and their ops. Each round goes on from where the last one stopped.
    fn next_round(&mut self) -> (Vec<usize>, Vec<Op>) {
        let is_retry_due = self.next_retry <= Instant::now();
        let mut lanes = Vec::new();
        let mut ops = Vec::new();
        let mut weight = 0;
        for _ in 0..LANES {
            let lane = self.next_lane;
            self.next_lane = (lane + 1) % LANES;
            match &self.batches[lane] {
                Some(_) if !is_retry_due => continue,
                Some(_) => {}
                None => self.batches[lane] = self.new_batch(lane),
            }
            let Some(batch) = &mut self.batches[lane] else { continue };
            let op = batch.op(&self.engine);
            weight += op.weight();
            lanes.push(lane);
            ops.push(op);
            if weight >= WEIGHT_PER_ROUND {
                break;
            }
        }
        (lanes, ops)
    }

    fn new_batch(&mut self, lane: usize) -> Option<Batch<K>> {
        let jobs = self.engine.lanes[lane].lock().take(JOBS_PER_BATCH);
        (!jobs.is_empty()).then(|| {
            self.serial += 1;
            let writer = self.unsettled[lane].unwrap_or_else(|| self.engine.transport.writer());
            Batch::new(lane, writer, self.serial, jobs)
        })
    }

    async fn send(&mut self, lanes: Vec<usize>, ops: Vec<Op>) {
        let engine = &*self.engine;
        let replies = engine.transport.run(ops).await;
        for (lane, reply) in lanes.into_iter().zip(replies) {
            let Some(mut batch) = self.batches[lane].take() else { continue };
            let finished = reply.and_then(|reply| batch.finish(engine, reply));
            self.unsettled[lane] = finished.is_err().then_some(batch.writer);
            let Err(error) = finished else { continue };
            if error.kind() == ErrorKind::Closed || batch.first_sent.elapsed() > RETRY_FOR {
                batch.jobs.iter_mut().for_each(|(key, job)| engine.give_up(key, job, &error));
            }
            if batch.fail(engine, &error) {
                engine.lanes[lane].lock().stall(&error);
                self.batches[lane] = Some(batch);
            } else {
                engine.lanes[lane].lock().moved_on();
            }
        }
        let is_stalled = self.batches.iter().any(Option::is_some);
        engine.is_stalled.send_if_modified(|was| std::mem::replace(was, is_stalled) != is_stalled);
        if !is_stalled {
            self.backoff.reset();
        } else if self.next_retry <= Instant::now() {
            self.next_retry = Instant::now() + self.backoff.pause();
        }
    }
}

/// However the worker ends, with its runtime too, what is left is counted and reported.
impl<K: Kind> Drop for Worker<K> {
    fn drop(&mut self) {
        let engine = &self.engine;
        engine.begin_closing();
        let unconfirmed = self.batches.drain(..).flatten().flat_map(|batch| batch.jobs);
        let queued = engine.lanes.iter().flat_map(|lane| lane.lock().take(usize::MAX));
        for (key, mut job) in unconfirmed.chain(queued) {
            engine.give_up(&key, &mut job, &closed());
        }
        engine.has_ended.send_replace(true);
    }
}

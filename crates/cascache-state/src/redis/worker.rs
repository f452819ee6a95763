//! The task that sends the queues to Redis: one batch for each busy lane, all pipelined.

use std::sync::Arc;
use std::time::Duration;

use cascache_core::ErrorKind;
use cascache_core::backend::Token;
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use super::batch::Batch;
use super::engine::{Engine, closed};
use super::kind::Kind;
use super::transport::Backoff;

use super::names::LANES;

const JOBS_PER_BATCH: usize = 256;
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
            let lanes = self.due_lanes();
            if !lanes.is_empty() {
                self.send(lanes).await;
            } else if self.batches.iter().any(Option::is_some) {
                let _ = timeout_at(self.next_retry, self.engine.work.notified()).await;
            } else if is_closing {
                return;
            } else {
                self.engine.work.notified().await;
            }
        }
    }

    fn due_lanes(&mut self) -> Vec<usize> {
        let is_retry_due = self.next_retry <= Instant::now();
        let is_due = |lane: &usize| {
            if self.batches[*lane].is_some() {
                return is_retry_due;
            }
            let jobs = self.engine.lanes[*lane].lock().take(JOBS_PER_BATCH);
            if !jobs.is_empty() {
                self.serial += 1;
                let writer =
                    self.unsettled[*lane].unwrap_or_else(|| self.engine.transport.writer());
                self.batches[*lane] = Some(Batch::new(*lane, writer, self.serial, jobs));
            }
            self.batches[*lane].is_some()
        };
        (0..LANES).filter(is_due).collect()
    }

    async fn send(&mut self, lanes: Vec<usize>) {
        let engine = &*self.engine;
        let ops = lanes
            .iter()
            .filter_map(|lane| Some(self.batches[*lane].as_mut()?.op(engine)))
            .collect();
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

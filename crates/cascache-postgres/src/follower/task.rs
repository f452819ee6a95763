//! One catch-up after another.
//!
//! On a shared store one instance drains the log, so that each row is invalidated about once. Every
//! other reads the database's present snapshot now and then, and has caught up when the shared cursor
//! has passed that. Who drains only saves work: any instance may do it at any time.

use std::sync::Arc;
use std::time::Duration;

use cascache_core::backend::Ttl;
use cascache_core::hooks::EventKind;
use cascache_core::internal::{Bid, CursorStore, Duty, Seat};
use cascache_core::{Bytes, Error, ErrorKind};
use tokio::time::{Instant, sleep, timeout};

use super::progress::{Progress, Round};
use crate::connection::runtime_has_ended;
use crate::cursor::Cursor;
use crate::log::{Log, News, Pruning, Reading};
use crate::options::Options;

/// A cache is mostly built just before its triggers are installed, and should not complain of that.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
/// Between two rounds of the drainer. On average a commit waits half of it.
const SHORTEST_PAUSE: Duration = Duration::from_millis(50);
/// Between two rounds of a watcher, which is also how long a dead drainer can go unnoticed.
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_BACKOFF: Duration = Duration::from_secs(1);
/// A drainer that is silent for this long is replaced.
const LEASE: Duration = Duration::from_secs(1);
/// A watcher for whom somebody waits invalidates this many keys itself, though the drainer may too.
const FEW_KEYS: usize = 1_000;
const UPKEEP_INTERVAL: Duration = Duration::from_secs(10);

pub(super) struct Task {
    progress: Arc<Progress>,
    log: Log,
    cursors: Box<dyn CursorStore>,
    options: Options,
    /// An instance that cannot read the log must not keep others from draining it.
    bid: Bid,
    /// Whether the database has been healthy since it was last found not to be.
    was_healthy: bool,
    next_upkeep: Instant,
}

/// How a round has ended, if not in an error.
enum RoundEnd {
    CaughtUp(Duty),
    /// The next round may do better, and should begin at once.
    Undecided,
}

impl Task {
    pub(super) fn new(
        progress: Arc<Progress>,
        log: Log,
        cursors: Box<dyn CursorStore>,
        options: Options,
    ) -> Self {
        Self {
            progress,
            log,
            cursors,
            options,
            bid: Bid::Resign,
            was_healthy: false,
            next_upkeep: Instant::now(),
        }
    }

    pub(super) async fn run(mut self) {
        let mut pause = FIRST_PAUSE;
        let mut backoff = SHORTEST_PAUSE;
        loop {
            let _ = timeout(pause, self.progress.demand()).await;
            if !self.progress.cache().is_alive() {
                let _ = self.cursors.bid(Bid::Resign).await;
                return;
            }
            let round = self.progress.begin();
            let began = Instant::now();
            pause = match self.catch_up(round).await {
                Ok(RoundEnd::CaughtUp(duty)) => {
                    self.progress.caught_up(round);
                    backoff = SHORTEST_PAUSE;
                    if duty == Duty::Drain {
                        self.prune(duty).await;
                    }
                    self.period(duty).saturating_sub(began.elapsed())
                }
                Ok(RoundEnd::Undecided) => Duration::ZERO,
                Err(error) => {
                    let may_be_silent = error.kind() == ErrorKind::Timeout;
                    self.progress.failed(round, error);
                    // Writers go on logging while the store is down, or another trigger is. So it
                    // prunes, but does not say that it drains.
                    if !may_be_silent {
                        self.prune(Duty::Watch).await;
                    }
                    self.bid = Bid::Resign;
                    backoff = LONGEST_BACKOFF.min(2 * backoff);
                    backoff
                }
            };
        }
    }

    fn period(&self, duty: Duty) -> Duration {
        match duty {
            Duty::Drain => SHORTEST_PAUSE,
            // Every read asks for a round of its own.
            Duty::Watch if self.options.max_lag.is_zero() => LONGEST_PAUSE,
            // That leaves the time to replace a drainer before the gate shuts.
            Duty::Watch => (self.options.max_lag / 3).clamp(SHORTEST_PAUSE, LONGEST_PAUSE),
        }
    }

    async fn catch_up(&mut self, round: Round) -> Result<RoundEnd, Error> {
        // The cursor first: one that was read later could be ahead of the snapshot.
        let seat = self.cursors.bid(self.bid).await?;
        let cursor = Cursor::decode(&seat.cursor);
        // A watcher that nobody waits for needs only the snapshot. It asks for no keys, and gets
        // `Everything`, on which a watcher only watches.
        let since = cursor.as_ref().filter(|_| seat.duty == Duty::Drain || round.is_awaited);
        let Reading { present, news } = self.read_log(since, &seat).await?;
        if cursor.is_some_and(|cursor| cursor == present) {
            return Ok(RoundEnd::CaughtUp(seat.duty));
        }
        match (seat.duty, &news) {
            (Duty::Drain, _) => tokio::select! {
                invalidated = self.invalidate(&news) => invalidated?,
                never = self.keep_the_lease() => match never {},
            },
            (Duty::Watch, News::Keys(keys)) if keys.len() <= FEW_KEYS => {
                self.invalidate(&news).await?
            }
            (Duty::Watch, _) => return self.watch(&present).await,
        }
        // Only now: the cursor vouches for those invalidations, to every instance.
        self.cursors.advance(seat.cursor, present.encode().into()).await?;
        Ok(RoundEnd::CaughtUp(seat.duty))
    }

    async fn read_log(&mut self, since: Option<&Cursor>, seat: &Seat) -> Result<Reading, Error> {
        let reading = self.log.read(since).await;
        match &reading {
            Ok(_) => {
                self.bid = Bid::Drain(Ttl::new(LEASE));
                self.was_healthy = true;
            }
            Err(error) if error.kind() == ErrorKind::Config => {
                self.progress.cache().gate.shut();
                // Some cures, such as dropping a table that inherits, bring the same epoch back.
                if self.was_healthy {
                    let forgotten = self.cursors.advance(seat.cursor.clone(), Bytes::new()).await;
                    self.was_healthy = forgotten.is_err();
                }
            }
            Err(_) => {}
        }
        reading
    }

    async fn invalidate(&self, news: &News) -> Result<(), Error> {
        let cache = self.progress.cache();
        match news {
            News::Keys(keys) if keys.is_empty() => Ok(()),
            News::Keys(keys) => {
                cache.invalidate(&Vec::from_iter(keys.iter().map(String::as_str))).await
            }
            News::Everything => cache.clear().await,
        }
    }

    /// A `clear` can outlast the lease, and each instance that took over would start another.
    async fn keep_the_lease(&self) -> std::convert::Infallible {
        loop {
            sleep(LEASE / 4).await;
            let _ = self.cursors.bid(self.bid).await;
        }
    }

    /// Waits for the shared cursor to pass `present`, and takes over if nobody drains.
    async fn watch(&self, present: &Cursor) -> Result<RoundEnd, Error> {
        let deadline = Instant::now() + LEASE * 3 / 2;
        let mut pause = SHORTEST_PAUSE / 4;
        while Instant::now() < deadline {
            let seat = self.cursors.bid(self.bid).await?;
            if Cursor::decode(&seat.cursor).is_some_and(|cursor| cursor.has_passed(present)) {
                return Ok(RoundEnd::CaughtUp(seat.duty));
            }
            if seat.duty == Duty::Drain || timeout(pause, self.progress.demand()).await.is_ok() {
                return Ok(RoundEnd::Undecided);
            }
            pause = (2 * pause).min(LEASE / 8);
        }
        let message = "the instance that drains the log is behind: it is clearing the cache, or \
                       follows another database under the same namespace";
        self.progress.fell_behind(Error::new(ErrorKind::Timeout, message));
        Ok(RoundEnd::Undecided)
    }

    async fn prune(&mut self, duty: Duty) {
        if Instant::now() < self.next_upkeep {
            return;
        }
        let retention = self.options.log_retention;
        let upkeep = self.log.prune(duty, retention).await;
        // After a failed round, the cause has had its event.
        if let (Err(error), Duty::Drain) = (&upkeep, duty) {
            let scope = self.progress.cache().gate.scope();
            scope.emit(scope.event(EventKind::PruningFailed).with_error(error));
        }
        if upkeep.ok() != Some(Pruning::Unfinished) {
            self.next_upkeep = Instant::now() + UPKEEP_INTERVAL.min(retention);
        }
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.progress.end(if self.progress.cache().is_alive() {
            runtime_has_ended()
        } else {
            Error::new(ErrorKind::Closed, "the cache has been closed")
        });
    }
}

//! What the task of one cache shares with those who wait for it.
//!
//! The task's attempts at a catch-up are *rounds*, numbered as they begin. A round that has begun may
//! have read the log already, so a waiter asks for the next one, and shares it with all who do.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use cascache_core::backend::BoxFuture;
use cascache_core::hooks::EventKind;
use cascache_core::internal::{Follower, FollowingCache, timeout_at};
use cascache_core::{Error, ErrorKind};
use tokio::sync::{Notify, watch};

use crate::options::Options;

/// How long a read waits for a catch-up.
const BRIEFLY: Duration = Duration::from_millis(250);

pub(crate) struct Progress {
    cache: FollowingCache,
    options: Options,
    latest_begun: AtomicU64,
    latest_wanted: AtomicU64,
    demand: Notify,
    state: watch::Sender<Rounds>,
}

#[derive(Default)]
struct Rounds {
    latest_caught_up: u64,
    latest_failed: Option<(u64, Error)>,
    /// Why there is no catch-up to be had, so that reads do not wait for one.
    stop: Option<Error>,
}

/// One attempt at a catch-up.
#[derive(Clone, Copy)]
pub(super) struct Round {
    number: u64,
    /// On the cache's clock.
    began: Duration,
    /// Whether a read or a `sync` is waiting for it.
    pub(super) is_awaited: bool,
}

impl Progress {
    pub(super) fn new(cache: FollowingCache, options: Options) -> Self {
        Self {
            cache,
            options,
            latest_begun: 0.into(),
            latest_wanted: 0.into(),
            demand: Notify::new(),
            state: watch::Sender::default(),
        }
    }

    pub(crate) fn cache(&self) -> &FollowingCache {
        &self.cache
    }

    /// Waits for a catch-up that begins after this call.
    pub(crate) async fn sync(&self) -> Result<(), Error> {
        let round = self.ask_for_round();
        let outcome = |state: &Rounds| match &state.latest_failed {
            _ if state.latest_caught_up >= round => Some(Ok(())),
            Some((failed, error)) if *failed >= round => Some(Err(error.clone())),
            _ => None,
        };
        let limit = self.options.sync_timeout;
        let outcome = self.wait_for(limit, outcome).await.unwrap_or_else(|| {
            let message = format!("no catch-up has ended within the `sync_timeout` of {limit:?}");
            let cause = self.state.borrow().stop.clone();
            Err(Error::new(
                ErrorKind::Timeout,
                cause.map_or(message.clone(), |cause| format!("{message}: {cause}")),
            ))
        });
        let namespace = self.cache.gate.scope().namespace();
        outcome.map_err(|error| error.context(format_args!("`{namespace}` has not caught up")))
    }

    async fn admit(&self, read_began: Duration) -> bool {
        if self.state.borrow().stop.is_some() {
            return false;
        }
        let round = self.ask_for_round();
        let outcome = |state: &Rounds| {
            let may_hit = state.latest_caught_up >= round || self.cache.gate.is_open_at(read_began);
            (may_hit || state.stop.is_some()).then_some(may_hit)
        };
        self.wait_for(BRIEFLY, outcome).await.unwrap_or_else(|| {
            let message = format!(
                "no catch-up has ended within {BRIEFLY:?}: the database or the store is slow, or the \
                 cache is being cleared"
            );
            let is_first_cause = |state: &Rounds| state.stop.is_none() && state.latest_caught_up < round;
            self.stop_if(is_first_cause, Error::new(ErrorKind::Timeout, message));
            false
        })
    }

    fn ask_for_round(&self) -> u64 {
        let round = self.latest_begun.load(SeqCst) + 1;
        if self.latest_wanted.fetch_max(round, SeqCst) < round {
            self.demand.notify_one();
        }
        round
    }

    /// It keeps time without the task's runtime, which may be what is wrong.
    async fn wait_for<T>(
        &self,
        limit: Duration,
        outcome: impl Fn(&Rounds) -> Option<T>,
    ) -> Option<T> {
        let mut state = self.state.subscribe();
        let decided = async {
            let state = state.wait_for(|state| outcome(state).is_some()).await.ok()?;
            outcome(&state)
        };
        timeout_at(Instant::now() + limit, decided).await?
    }

    /// Ends when somebody waits for a round that has not begun.
    pub(super) async fn demand(&self) {
        while self.latest_wanted.load(SeqCst) <= self.latest_begun.load(SeqCst) {
            self.demand.notified().await;
        }
    }

    pub(super) fn begin(&self) -> Round {
        let number = self.latest_begun.fetch_add(1, SeqCst) + 1;
        let state = self.state.borrow();
        let answered = state.latest_failed.as_ref().map_or(0, |(failed, _)| *failed);
        let is_awaited = self.latest_wanted.load(SeqCst) > answered.max(state.latest_caught_up);
        Round { number, began: self.cache.gate.scope().now(), is_awaited }
    }

    /// Notes that all which was committed before `round` began has been invalidated.
    pub(super) fn caught_up(&self, round: Round) {
        let gate = &self.cache.gate;
        gate.open(round.began, self.options.max_lag);
        // After a slow round, reads could neither use this one nor hope to wait for the next.
        let is_of_use =
            gate.scope().now() < round.began.saturating_add(self.options.max_lag.max(BRIEFLY));
        let mut has_resumed = false;
        self.state.send_modify(|state| {
            state.latest_caught_up = round.number;
            has_resumed = state.stop.take_if(|_| is_of_use).is_some();
        });
        if has_resumed {
            gate.scope().emit(gate.scope().event(EventKind::FollowingResumed));
        }
    }

    pub(super) fn failed(&self, round: Round, error: Error) {
        self.fell_behind(error.clone());
        self.state.send_modify(|state| state.latest_failed = Some((round.number, error)));
    }

    /// Says why hits have stopped, if they have.
    pub(super) fn fell_behind(&self, cause: Error) {
        let gate = &self.cache.gate;
        let has_lapsed = !gate.is_open_at(gate.scope().now());
        let message = cause.message().to_owned();
        let is_news = |state: &Rounds| state.stop.as_ref().is_none_or(|it| it.message() != message);
        self.stop_if(|state| has_lapsed && is_news(state), cause);
    }

    /// Notes that there will be no more rounds.
    pub(super) fn end(&self, cause: Error) {
        self.cache.gate.shut();
        if self.cache.is_alive() {
            self.fell_behind(cause.clone());
        }
        self.state.send_modify(|state| {
            state.stop = Some(cause.clone());
            state.latest_failed = Some((u64::MAX, cause));
        });
    }

    fn stop_if(&self, is_due: impl FnOnce(&Rounds) -> bool, cause: Error) {
        let has_stopped = self.state.send_if_modified(|state| {
            let is_due = is_due(state);
            if is_due {
                state.stop = Some(cause.clone());
            }
            is_due
        });
        if has_stopped {
            let scope = self.cache.gate.scope();
            scope.emit(scope.event(EventKind::FollowingStopped).with_error(&cause));
        }
    }
}

impl Follower for Progress {
    fn await_catch_up(&self, read_began: Duration) -> BoxFuture<'_, bool> {
        Box::pin(self.admit(read_began))
    }

    fn max_lag(&self) -> Duration {
        self.options.max_lag
    }
}

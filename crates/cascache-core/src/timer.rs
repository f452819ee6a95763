//! Timers that need no runtime: one thread wakes whoever is due, and ends when nobody is left.
//!
//! They also keep time while the caller's runtime, or a connection's, stands still.

use std::collections::BTreeMap;
use std::panic::catch_unwind;
use std::pin::{Pin, pin};
use std::sync::{Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};
use std::{process, thread};

use futures_util::future::{Either, select};

use crate::ttl::Ttl;

/// How long the thread outlives the last alarm, so that it is not started anew for each.
const LINGER: Duration = Duration::from_secs(2);

/// Ends after `duration`.
pub fn sleep(duration: Duration) -> Sleep {
    sleep_until(Instant::now() + duration.min(Ttl::new(Duration::MAX).as_duration()))
}

/// Ends at `deadline`.
pub fn sleep_until(deadline: Instant) -> Sleep {
    Sleep { deadline, alarm: None }
}

/// Wakes `waker` at `deadline`. This cannot be called off.
pub fn wake_at(deadline: Instant, waker: Waker) {
    Timer::of_this_process().set(None, deadline, waker);
}

/// The output of `future`, unless `deadline` comes first.
pub async fn timeout_at<F: Future>(deadline: Instant, future: F) -> Option<F::Output> {
    match select(pin!(future), sleep_until(deadline)).await {
        Either::Left((output, _)) => Some(output),
        Either::Right(_) => None,
    }
}

/// The future of [`sleep`].
#[derive(Debug)]
#[must_use]
pub struct Sleep {
    deadline: Instant,
    alarm: Option<(&'static Timer, AlarmId)>,
}

impl Future for Sleep {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        if Instant::now() >= self.deadline {
            return Poll::Ready(());
        }
        let (timer, id) = self.alarm.unzip();
        let timer = timer.unwrap_or_else(Timer::of_this_process);
        self.alarm = Some((timer, timer.set(id, self.deadline, context.waker().clone())));
        Poll::Pending
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        if let Some((timer, id)) = self.alarm {
            // Dropping a waker can drop its task, and with it another `Sleep`: not under the lock.
            let waker = timer.lock().alarms.remove(&(self.deadline, id));
            drop(waker);
        }
    }
}

type AlarmId = u64;

#[derive(Debug)]
struct Timer {
    process: u32,
    /// The thread does not survive a fork, and may leave the lock taken. A child gets a new timer.
    of_child: OnceLock<Box<Timer>>,
    state: Mutex<Alarms>,
    earlier_alarm: Condvar,
}

#[derive(Debug, Default)]
struct Alarms {
    alarms: BTreeMap<(Instant, AlarmId), Waker>,
    latest_id: AlarmId,
    /// When the thread looks at the alarms next, if there is a thread.
    next_look: Option<Instant>,
}

impl Timer {
    fn of_this_process() -> &'static Self {
        static FIRST: OnceLock<Box<Timer>> = OnceLock::new();
        let process = process::id();
        let mut slot = &FIRST;
        loop {
            let timer = slot.get_or_init(|| {
                Box::new(Self {
                    process,
                    of_child: Default::default(),
                    state: Default::default(),
                    earlier_alarm: Default::default(),
                })
            });
            if timer.process == process {
                return timer;
            }
            slot = &timer.of_child;
        }
    }

    fn lock(&self) -> MutexGuard<'_, Alarms> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Sets a new alarm, or gives the one with `id` another waker.
    fn set(&'static self, id: Option<AlarmId>, deadline: Instant, waker: Waker) -> AlarmId {
        let mut state = self.lock();
        state.latest_id += 1;
        let id = id.unwrap_or(state.latest_id);
        match state.next_look {
            Some(next_look) if next_look <= deadline => {}
            Some(_) => {
                state.next_look = Some(deadline);
                self.earlier_alarm.notify_one();
            }
            None if thread::Builder::new()
                .name("cascache-timer".into())
                .spawn(|| self.run())
                .is_ok() =>
            {
                state.next_look = Some(deadline);
            }
            // With no thread to be had, polling again and again is better than never waking.
            None => {
                drop(state);
                waker.wake();
                return id;
            }
        }
        let replaced = state.alarms.insert((deadline, id), waker);
        // As in `Sleep::drop`, a waker must not be dropped under the lock.
        drop(state);
        drop(replaced);
        id
    }

    fn run(&self) {
        let mut last_busy = Instant::now();
        loop {
            let mut state = self.lock();
            let now = Instant::now();
            let due = state.alarms.extract_if(..=(now, AlarmId::MAX), |_, _| true);
            let due: Vec<_> = due.map(|(_, waker)| waker).collect();
            if !due.is_empty() {
                drop(state);
                // One executor's panic must not stop the timers of all.
                for waker in due {
                    let _ = catch_unwind(|| waker.wake());
                }
                last_busy = now;
                continue;
            }
            let next_look = match state.alarms.first_key_value() {
                Some(((deadline, _), _)) => {
                    last_busy = now;
                    *deadline
                }
                None if now < last_busy + LINGER => last_busy + LINGER,
                None => return state.next_look = None,
            };
            state.next_look = Some(next_look);
            drop(self.earlier_alarm.wait_timeout(state, next_look - now));
        }
    }
}

//! How long one read may wait for its store, before it is better off with its loader.
//!
//! The store does the waiting, behind traits that know nothing of this. So a read lends its
//! [`Allowance`] to its thread for each poll, and the store looks for it there. What finds none, such
//! as an invalidation, has no limit.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, mem};

use crate::sync::Mutex;
use crate::{Error, ErrorKind, scoped, sync};

/// No request starts after this many timeouts. With the last one, a read then spends about two.
const MOST_TIMEOUTS: f32 = 1.5;

sync::thread_local! {
    static CURRENT: RefCell<Option<Allowance>> = const { RefCell::new(None) };
}

/// What is left to one read.
pub(crate) struct Allowance {
    account: Account,
    may_wait_for_load: bool,
}

/// The time that a read and all the source reads inside it have spent on requests.
#[derive(Clone, Default)]
pub(crate) struct Account(Arc<Mutex<Spent>>);

#[derive(Default)]
struct Spent {
    timeouts: f32,
    /// Requests that run side by side are charged only once.
    charged_until: Option<Instant>,
}

/// Times one request to a store.
#[must_use]
pub struct Meter(Option<(Account, Instant)>);

impl Account {
    /// That of the read which is being polled, if any.
    pub(crate) fn current() -> Option<Self> {
        scoped::with(&CURRENT, |allowance| allowance.account.clone())
    }

    /// Runs `read` at the cost of this account.
    pub(crate) fn pay_for<F: Future + Unpin>(self, read: F) -> impl Future<Output = F::Output> {
        under(Some(Allowance { account: self, may_wait_for_load: true }), read)
    }
}

impl Meter {
    /// Call it before the request is sent.
    ///
    /// # Errors
    ///
    /// If the read has spent its allowance. The request must then not be made.
    pub fn start() -> Result<Self, Error> {
        let Some(account) = Account::current() else { return Ok(Self(None)) };
        if account.0.lock().timeouts >= MOST_TIMEOUTS {
            let message = "this read and those of its sources have spent about twice the `timeout` \
                           on the store, so the rest goes to the loader";
            return Err(Error::new(ErrorKind::Timeout, message));
        }
        Ok(Self(Some((account, Instant::now()))))
    }

    /// Charges the request, which was allowed to take this `timeout`. It `ended` when its answer came:
    /// the caller may have been busy for long after that.
    pub fn stop(self, ended: Instant, timeout: Duration) {
        let Some((account, started)) = self.0 else { return };
        let mut spent = account.0.lock();
        let from = spent.charged_until.map_or(started, |until| until.max(started));
        spent.charged_until = Some(from.max(ended));
        spent.timeouts += ended.saturating_duration_since(from).div_duration_f32(timeout).min(1.0);
    }
}

impl fmt::Debug for Meter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Meter").finish_non_exhaustive()
    }
}

/// Whether the read may wait for a load in another process. It may only once.
pub fn take_wait_for_load() -> bool {
    scoped::with(&CURRENT, |it| mem::take(&mut it.may_wait_for_load)).unwrap_or(true)
}

/// Runs `work` with no limit, and at no cost to the read that it is part of.
pub fn unmetered<F: Future + Unpin>(work: F) -> impl Future<Output = F::Output> {
    under(None, work)
}

fn under<F: Future + Unpin>(
    mut allowance: Option<Allowance>,
    mut work: F,
) -> impl Future<Output = F::Output> {
    poll_fn(move |context| {
        scoped::lend(&CURRENT, &mut allowance, || Pin::new(&mut work).poll(context))
    })
}

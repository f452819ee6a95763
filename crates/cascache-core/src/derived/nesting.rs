//! Reads that a loader makes without its `Sources`.
//!
//! While a loader is being polled, its thread knows of it. So a read that starts then can tell whose
//! value it goes into.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;

use super::recorder::{Dependents, Recorder};
use crate::backend::Scope;
use crate::{scoped, sync};

sync::thread_local! {
    /// The recorder of the innermost loader that this thread is polling.
    static INNERMOST: RefCell<Option<Arc<Recorder>>> = const { RefCell::new(None) };
}

/// Runs `future` as if it were outside any loader: the caches that it reads do not become sources,
/// and give no [`UntrackedRead`](crate::hooks::EventKind::UntrackedRead) event.
///
/// It is for a cached value that the loader needs, but that does not go into its result.
///
/// ```
/// # use cascache::{Cache, Error};
/// # async fn log_in() -> Result<String, Error> { Ok("token".into()) }
/// # async fn fetch_price(_token: &str) -> Result<u32, Error> { Ok(3) }
/// # async fn example(prices: Cache<u32>, tokens: Cache<String>) -> Result<(), Error> {
/// let price = prices.get_or_load("tea", async || {
///     let token = cascache::untracked(tokens.get_or_load("supplier", log_in)).await?;
///     fetch_price(&token).await
/// }).await?;
/// # Ok(()) }
/// ```
pub async fn untracked<F: Future>(future: F) -> F::Output {
    let mut future = pin!(future);
    poll_fn(|context| within(None, || future.as_mut().poll(context))).await
}

/// Runs `step` with the loader of `recorder` as the innermost one.
pub(crate) fn within<T>(recorder: Option<&Arc<Recorder>>, step: impl FnOnce() -> T) -> T {
    scoped::lend(&INNERMOST, &mut recorder.cloned(), step)
}

#[inline]
pub(crate) fn is_in_loader() -> bool {
    scoped::with(&INNERMOST, |_| ()).is_some()
}

/// The loads that depend on a read of `source` which starts now, `through` the `Sources` of one or not.
pub(crate) fn dependents_of(source: &Scope, through: Option<&Arc<Recorder>>) -> Dependents {
    let innermost = scoped::with(&INNERMOST, |recorder| Arc::clone(recorder));
    let nested_in = innermost.filter(|it| through.is_none_or(|through| !Arc::ptr_eq(through, it)));
    let mut dependents = Dependents::default();
    dependents.tracking.extend(through.cloned());
    match nested_in {
        Some(recorder) if recorder.tracks(source) => dependents.tracking.push(recorder),
        Some(recorder) => {
            recorder.report_untracked(source);
            dependents.untracking = Some(recorder);
        }
        None => {}
    }
    dependents
}

//! Following an operation from its start to its end, for spans and timings.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;
use std::time::Duration;

use crate::backend::{Revocation, Scope};

/// Something that a cache has begun to do.
#[derive(Debug, Clone, Copy)]
pub struct Operation<'a> {
    /// That of the cache.
    pub namespace: &'a str,
    /// What it is.
    pub kind: OperationKind,
    /// How many keys it concerns.
    pub keys: usize,
    /// The key, if there is just one.
    pub key: Option<&'a str>,
}

/// The kinds of [`Operation`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum OperationKind {
    /// One call of a loader.
    Load,
    /// A read that has to wait for the store. Hits in process memory never do.
    Read,
    /// Storing values.
    Fill,
    /// Invalidating keys.
    Invalidate,
    /// Holding keys before a write.
    Hold,
    /// Invalidating them after it, and lifting the holds.
    Release,
    /// Invalidating a namespace.
    Clear,
}

/// How an [`Operation`] ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    /// With no error.
    Succeeded,
    /// With an error, for any of its keys.
    Failed,
    /// Its future was dropped.
    Cancelled,
}

/// Follows one [`Operation`].
pub trait Watcher: Send + Sync {
    /// Calls `step`, which does some of the work, once.
    fn around(&self, step: &mut dyn FnMut()) {
        step();
    }

    /// Hears that the operation has ended.
    fn end(&self, ending: Ending, took: Duration);
}

impl OperationKind {
    /// A stable name, for spans and metric labels.
    pub fn name(self) -> &'static str {
        match self {
            Self::Load => "load",
            Self::Read => "read",
            Self::Fill => "fill",
            Self::Invalidate => "invalidate",
            Self::Hold => "hold",
            Self::Release => "release",
            Self::Clear => "clear",
        }
    }

    pub(crate) fn of(revocation: Revocation<'_>) -> Self {
        match revocation {
            Revocation::Keys(_) | Revocation::Versions(_) => Self::Invalidate,
            Revocation::Hold { .. } => Self::Hold,
            Revocation::Release { .. } => Self::Release,
            Revocation::Namespace => Self::Clear,
        }
    }
}

impl Ending {
    /// A stable name, for spans and metric labels.
    pub fn name(self) -> &'static str {
        match self {
            Self::Succeeded => "ok",
            Self::Failed => "failed",
            Self::Cancelled => "cancelled",
        }
    }
}

/// The watchers of one operation. They are told of its end when this is dropped.
pub(crate) struct Watch<'a> {
    scope: &'a Scope,
    watchers: Vec<Box<dyn Watcher>>,
    began: Duration,
    ending: Ending,
}

impl Scope {
    /// Lets the hooks follow an operation on `keys`.
    #[inline]
    pub(crate) fn watch<'k>(
        &self,
        kind: OperationKind,
        mut keys: impl ExactSizeIterator<Item = &'k str>,
    ) -> Watch<'_> {
        let count = keys.len();
        let mut watchers = Vec::new();
        let key = keys.next().filter(|_| count == 1);
        let operation = Operation { namespace: self.namespace(), kind, keys: count, key };
        self.settings().hooks.iter().for_each(|hooks| hooks.watch(&operation, &mut watchers));
        let began = if watchers.is_empty() { Duration::ZERO } else { self.now() };
        Watch { scope: self, watchers, began, ending: Ending::Cancelled }
    }
}

impl Watch<'_> {
    /// Runs the operation.
    pub(crate) fn run<F: Future + ?Sized>(
        mut self,
        mut work: Pin<&mut F>,
        has_succeeded: impl Fn(&F::Output) -> bool,
    ) -> impl Future<Output = F::Output> {
        poll_fn(move |context| {
            let mut polled = Poll::Pending;
            within(&self.watchers, &mut || polled = work.as_mut().poll(context));
            if let Poll::Ready(output) = &polled {
                self.ending =
                    if has_succeeded(output) { Ending::Succeeded } else { Ending::Failed };
            }
            polled
        })
    }
}

fn within(watchers: &[Box<dyn Watcher>], step: &mut dyn FnMut()) {
    match watchers {
        [] => step(),
        [outer, inner @ ..] => outer.around(&mut || within(inner, step)),
    }
}

impl Drop for Watch<'_> {
    #[inline]
    fn drop(&mut self) {
        for watcher in &self.watchers {
            watcher.end(self.ending, self.scope.now().saturating_sub(self.began));
        }
    }
}

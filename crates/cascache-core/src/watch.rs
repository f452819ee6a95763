//! Letting the hooks follow an operation.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;
use std::time::Duration;

use crate::backend::Scope;
use crate::hooks::operation::{Ending, Operation, OperationKind, Watcher};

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

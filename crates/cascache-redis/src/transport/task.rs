//! A background task that a caller can also run for a moment, in its own place.
//!
//! Tokio keeps a chain of three wake-ups on one thread, and rouses a second thread for a fourth. From
//! a reply to the caller's next request there would be four: the driver, the caller, the driver and
//! the client's own task. A lone caller who runs the driver itself saves one, and with it that thread.

use std::future::poll_fn;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll, Wake, Waker};

use cascache_core::backend::BoxFuture;
use futures_util::task::AtomicWaker;
use tokio::runtime::Handle;

pub(super) struct Task {
    /// `None` once it has ended, or its runtime has.
    future: Mutex<Option<BoxFuture<'static, ()>>>,
    signal: Arc<Signal>,
    runtime: Handle,
}

/// The future's only waker, whoever polls it.
#[derive(Default)]
struct Signal {
    is_woken: AtomicBool,
    is_run_by_caller: AtomicBool,
    task: AtomicWaker,
}

impl Task {
    pub(super) fn spawn(
        runtime: &Handle,
        future: impl Future<Output = ()> + Send + 'static,
    ) -> Arc<Self> {
        let future = Mutex::new(Some(Box::pin(future) as _));
        let task = Arc::new(Self { future, signal: Arc::default(), runtime: runtime.clone() });
        let owner = Owner(Arc::clone(&task));
        runtime.spawn(poll_fn(move |context| owner.poll(context)));
        task
    }

    /// Calls `wake`, which gives the task work, and does that work here unless the task is running.
    pub(super) fn run_after<T>(&self, wake: impl FnOnce() -> T) -> T {
        let Ok(mut future) = self.future.try_lock() else { return wake() };
        let _entered = self.runtime.enter();
        self.signal.is_run_by_caller.store(true, SeqCst);
        let output = wake();
        let polled = self.poll(&mut future);
        self.signal.is_run_by_caller.store(false, SeqCst);
        drop(future);
        if polled.is_ready() || self.signal.is_woken.load(SeqCst) {
            self.signal.task.wake();
        }
        output
    }

    fn poll(&self, slot: &mut Option<BoxFuture<'static, ()>>) -> Poll<()> {
        let waker = Waker::from(Arc::clone(&self.signal));
        self.signal.is_woken.store(false, SeqCst);
        // It is out of its slot meanwhile, so a panic drops it.
        let Some(mut future) = slot.take() else { return Poll::Ready(()) };
        let polled = future.as_mut().poll(&mut Context::from_waker(&waker));
        *slot = polled.is_pending().then_some(future);
        polled
    }
}

/// The runtime's share of the task. When the runtime drops it, the future goes too.
struct Owner(Arc<Task>);

impl Owner {
    fn poll(&self, context: &Context<'_>) -> Poll<()> {
        self.0.signal.task.register(context.waker());
        self.0.poll(&mut self.0.future.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        let future = self.0.future.lock().unwrap_or_else(PoisonError::into_inner).take();
        drop(future);
    }
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.is_woken.store(true, SeqCst);
        if !self.is_run_by_caller.load(SeqCst) {
            self.task.wake();
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::runtime::Builder;
    use tokio::sync::mpsc::unbounded_channel;

    use super::*;

    #[test]
    fn a_caller_does_the_work_and_leaves_the_rest_to_the_runtime() {
        let runtime = Builder::new_current_thread().build().unwrap();
        let ((ask, mut questions), (answer, mut answers)) =
            (unbounded_channel(), unbounded_channel());
        let task = Task::spawn(runtime.handle(), async move {
            while let Some(number) = questions.recv().await {
                answer.send(number).unwrap();
                tokio::task::yield_now().await;
                answer.send(number + 1).unwrap();
            }
        });
        runtime.block_on(tokio::task::yield_now());
        task.run_after(|| ask.send(1)).unwrap();
        assert_eq!((answers.try_recv(), answers.try_recv().ok()), (Ok(1), None));
        assert_eq!(runtime.block_on(answers.recv()), Some(2));
        drop(runtime);
        assert!(task.run_after(|| ask.send(3)).is_err());
    }
}

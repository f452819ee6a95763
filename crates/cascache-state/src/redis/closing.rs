//! Writing out the queue when the state is closed, or its connection.

use std::collections::BTreeSet;
use std::mem;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use cascache_core::internal::sleep;
use cascache_core::{Error, ErrorKind};
use smol_str::SmolStr;

use super::engine::Engine;
use super::kind::Kind;
use super::transport::{Backoff, Draining, WriteQueue};

impl<K: Kind> Engine<K> {
    /// Each lost write is reported once, by a call that runs to its end.
    pub(super) async fn close(&self) -> Result<(), Error> {
        self.begin_closing();
        let mut has_ended = self.has_ended.subscribe();
        // `wait_for` gives a lock guard, which must not get out of this block: it is not `Send`.
        let ended = async {
            let _ = has_ended.wait_for(|has_ended| *has_ended).await;
        };
        let limit = self.backing.close_timeout + self.backing.timeout;
        self.transport.timeout(limit, ended).await?;
        report(mem::take(&mut self.dropped_while_closing.lock()))
    }

    pub(super) fn begin_closing(&self) {
        self.closing.get_or_init(|| Instant::now() + self.backing.close_timeout);
        self.work.notify_one();
    }
}

impl<K: Kind> WriteQueue for Engine<K> {
    fn drain(&self, limit: Duration) -> Draining<'_> {
        Box::pin(async move {
            self.refuses_writes.store(true, SeqCst);
            // A write that came just before has been counted by the time it lets go of its lane.
            for lane in &self.lanes {
                drop(lane.lock());
            }
            let deadline = Instant::now() + limit;
            let mut backoff = Backoff::new(Duration::from_millis(1), Duration::from_millis(20));
            while self.pending_writes() > 0 && Instant::now() < deadline {
                sleep(backoff.pause()).await;
            }
            let mut left = BTreeSet::new();
            if self.pending_writes() > 0 {
                let keys = self.lanes.iter().flat_map(|lane| lane.lock().busy_keys());
                left.extend(keys.map(|key: SmolStr| key.to_string()));
            }
            left.extend(self.dropped_while_closing.lock().iter().cloned());
            report(left)
        })
    }
}

fn report(keys: BTreeSet<String>) -> Result<(), Error> {
    if keys.is_empty() {
        return Ok(());
    }
    let message =
        "Redis refused some writes of state, or did not confirm them within the `close_timeout`";
    Err(Error::new(ErrorKind::Unavailable, message).with_unconfirmed_keys(keys))
}

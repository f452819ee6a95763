use std::future::ready;

use cascache_core::backend::BoxFuture;
use cascache_core::internal::{Bid, CursorStore, Duty, Mutex, Seat};
use cascache_core::{Bytes, Error};

/// The cursor of a cache that drains the log by itself. It starts with none, and so with a `clear`.
#[derive(Default)]
pub(super) struct OwnCursor(Mutex<Bytes>);

impl CursorStore for OwnCursor {
    fn bid(&self, _: Bid) -> BoxFuture<'_, Result<Seat, Error>> {
        Box::pin(ready(Ok(Seat { cursor: self.0.lock().clone(), duty: Duty::Drain })))
    }

    fn advance(&self, _: Bytes, to: Bytes) -> BoxFuture<'_, Result<(), Error>> {
        *self.0.lock() = to;
        Box::pin(ready(Ok(())))
    }
}

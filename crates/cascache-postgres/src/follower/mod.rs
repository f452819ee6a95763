//! Keeping one cache caught up.
//!
//! | File | Its job |
//! |---|---|
//! | `task` | makes one catch-up after another: by draining the log, or by watching another instance do so |
//! | `progress` | tells the gate, the operators, and the reads and `sync`s that wait |
//! | `own_cursor` | keeps the cursor where the store has no place for it |

mod own_cursor;
mod progress;
mod task;

use std::sync::Arc;

use cascache_core::internal::FollowingCache;
use tokio::runtime::Handle;

use self::own_cursor::OwnCursor;
pub(crate) use self::progress::Progress;
use self::task::Task;
use crate::log::Log;
use crate::options::Options;

/// Follows `log` until `cache` is closed or dropped.
pub(crate) fn start(
    mut cache: FollowingCache,
    log: Log,
    options: Options,
    runtime: &Handle,
) -> Arc<Progress> {
    let cursors = cache.shared_cursor.take().unwrap_or_else(|| Box::new(OwnCursor::default()));
    let progress = Arc::new(Progress::new(cache, options));
    runtime.spawn(Task::new(Arc::clone(&progress), log, cursors, options).run());
    progress
}

//! The one way in which a server comes to lead under another's replication id.
//!
//! A Cluster replica that restarts takes its primary's id from its snapshot. If that primary has no
//! address by then, the replica never starts to replicate, so its promotion does not renew the id.
//! Records that were deleted after the snapshot would have the right stamp again. Such a server gets
//! a stamp of its own, from its `run_id`.

use crate::client::{Command, Reply};
use crate::transport::request::{Stamp, info_field};

/// Whether `INFO replication` shows a past with no backlog. Few ordinary servers have that.
pub(crate) fn is_possible(replication: &Reply) -> bool {
    info_field(replication, "repl_backlog_active") == Some("0")
        && info_field(replication, "master_repl_offset").is_some_and(|offset| offset != "0")
}

pub(super) fn question() -> Command {
    Command::new("INFO", ["server", "persistence", "stats"])
}

/// The stamp of a server that has loaded a snapshot and has never fed a replica, so that its past
/// must be another's. An append-only file brings no id with it.
pub(super) fn own_stamp(answer: &Reply) -> Option<Stamp> {
    let is_zero = |name| info_field(answer, name).is_none_or(|value| value == "0");
    let has_inherited = !is_zero("rdb_last_load_keys_loaded")
        && ["aof_enabled", "sync_full", "sync_partial_ok"].into_iter().all(is_zero);
    Stamp::of_id(info_field(answer, "run_id").filter(|_| has_inherited)?)
}

//! The scripts that work on records.

use crate::transport::Script;

/// A script that a full server runs up to its first write of new data, which it refuses.
macro_rules! script {
    ($($file:literal),+ $(; $flags:literal)?) => {
        Script::new(concat!($($flags,)? include_str!("lua/record.lua"), $(include_str!($file)),+))
    };
}

pub(super) static LOOKUP: Script = script!("lua/lookup.lua").returning_values();
pub(super) static FILL: Script = script!("lua/fill.lua");
pub(super) static CONFIRM: Script = script!("lua/confirm.lua");
pub(super) static VERSIONS: Script = script!("lua/holds.lua", "lua/versions.lua");
pub(super) static INSPECT: Script = script!("lua/inspect.lua");
pub(super) static KEEP: Script = script!("lua/keep.lua");
pub(super) static RETIRE: Script = script!("lua/retire.lua");
pub(super) static DISCARD: Script = script!("lua/discard.lua");
pub(super) static INVALIDATE: Script = Script::new(include_str!("lua/invalidate.lua"));

// These write a few bytes for each namespace, or each load or write under way, and must work on a
// full server.
pub(super) static CURSOR: Script = script!("lua/cursor.lua"; "#!lua flags=allow-oom\n");
pub(super) static UNCLAIM: Script = script!("lua/unclaim.lua"; "#!lua flags=allow-oom\n");
pub(super) static HOLD: Script =
    script!("lua/holds.lua", "lua/hold.lua"; "#!lua flags=allow-oom\n");

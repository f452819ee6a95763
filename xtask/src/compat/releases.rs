//! The list of releases. To add one, add its line.

use super::release::{OutdatedTest, Release};

/// The oldest comes first.
pub(super) const RELEASES: &[Release] = &[
    Release { commit: "d32e035", offers: &[] },
    Release { commit: "7c5d4bb", offers: &["derived"] },
];

/// The released tests that pinned a wrong result, or a detail that was never promised.
pub(super) const OUTDATED_TESTS: &[OutdatedTest] = &[
    OutdatedTest {
        name: "lost_pushes_and_an_overflowing_log_are_safe",
        releases: &["d32e035"],
        reason: "it counts one log entry for each of 1,500 concurrent invalidations, which now share entries",
    },
    OutdatedTest {
        name: "an_outage_sends_one_load_at_a_time_and_none_from_before_the_call",
        releases: &["d32e035"],
        reason: "with Redis down, callers waited for a load that they could not take, and for ever if it hung",
    },
    OutdatedTest {
        name: "golden_bytes_of_a_derived_value",
        releases: &["7c5d4bb"],
        reason: "a derived value is now written with a note of its declaration; the old bytes still open",
    },
    OutdatedTest {
        name: "a_check_that_cannot_be_made_is_a_miss_and_no_more",
        releases: &["7c5d4bb"],
        reason: "it expects a value to outlast a read by a deploy with other sources, which now deletes it",
    },
    OutdatedTest {
        name: "a_write_that_outlasts_its_hold_still_invalidates",
        releases: &["d32e035", "7c5d4bb"],
        reason: "it expects the writer's own process to store a row during the write, which may be uncommitted",
    },
    OutdatedTest {
        name: "an_unfinished_write_keeps_its_hold_until_it_expires",
        releases: &["d32e035", "7c5d4bb"],
        reason: "the same, since on a store in memory its aborted writer is not dropped before it ends",
    },
    OutdatedTest {
        name: "a_derived_hit_takes_two_round_trips_and_on_near_none",
        releases: &["7c5d4bb"],
        reason: "a hit that the process has seen before now takes one",
    },
    OutdatedTest {
        name: "a_live_resharding_mixes_up_no_replies",
        releases: &["d32e035", "7c5d4bb"],
        reason: "it fails whenever its random namespace puts a key in the slot that it moves; today's has a fixed one",
    },
];

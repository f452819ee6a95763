//! What must hold on every store. Each case runs on each topology, client and deployment.

mod audit;
mod changes;
mod deploys;
mod derived;
mod guards;
mod limits;
mod loads;
mod many;
mod model;
mod nested;
mod races;
mod schemas;
mod uncommitted;
mod unstorable;
mod waiting;
mod writes;

use std::sync::Arc;

use cascache::BatchEntries;
use cascache_testkit::servers::{Cluster, Sentinel};

use crate::rig::{Client, Deployment, Rig, Topology, run};

macro_rules! cases {
    ($($module:ident: [$($case:ident),* $(,)?])*) => {
        macro_rules! topology {
            ($name:ident, $topology:expr, $client:ident) => {
                mod $name {
                    use super::*;
                    $($(#[test]
                    fn $case() {
                        run($module::$case(Rig::new($topology, Client::$client)));
                    })*)*
                }
            };
        }

        /// Every case in turn, since these deployments take seconds to start.
        fn run_all(deployment: Deployment, client: Client) {
            let deployment = Arc::new(deployment);
            for topology in [Topology::Store, Topology::Near, Topology::RedisBytes(None)] {
                $($(println!("{topology:?}: {}", stringify!($case));
                run($module::$case(Rig::on(Arc::clone(&deployment), topology.clone(), client)));)*)*
            }
        }
    };
}

cases! {
    races: [
        a_value_is_served_until_it_is_invalidated,
        a_late_fill_is_refused,
        a_late_not_found_is_refused,
        a_late_batch_fill_is_refused,
        a_late_fill_is_refused_after_clear,
        a_caller_after_an_invalidation_gets_the_new_row,
        a_lost_version_matches_nothing,
        a_version_is_good_for_its_own_key_only,
        a_disabled_cache_still_invalidates,
    ]
    loads: [
        concurrent_callers_share_one_load,
        a_waiter_takes_over_from_a_cancelled_or_panicking_leader,
        a_failed_load_runs_again,
        two_failures_release_the_waiters,
        a_batch_shares_running_loads,
    ]
    waiting: [
        the_newest_waiter_takes_over_from_a_cancelled_leader,
        waiters_outlive_a_loader_that_never_returns,
        a_load_of_five_seconds_runs_three_times_for_a_thousand_waiters,
        unless_it_is_set_the_hedge_follows_the_time_of_loads,
        readers_of_a_held_key_share_a_load_that_began_after_they_came,
        batches_whose_loaders_need_each_other_end,
        a_stream_that_is_not_polled_holds_nobody_up,
        a_waiter_with_the_last_connection_of_a_pool_gets_its_turn,
    ]
    schemas: [another_schema_misses_but_still_invalidates, a_value_that_would_change_is_not_cached]
    limits: [
        values_expire,
        extreme_ttls_are_harmless,
        the_value_chooses_its_ttl,
        keys_have_limits,
        an_oversized_value_is_only_loaded,
        namespaces_stay_apart,
        a_changed_type_is_a_counted_miss,
        closing_is_final_and_idempotent,
    ]
    many: [
        batches_of_any_size_work,
        the_loader_gets_only_what_is_missing,
        a_batch_write_reports_on_each_key,
        a_row_under_another_spelling_is_an_event,
        similar_sets_stay_apart,
        clear_spares_other_namespaces,
    ]
    guards: [
        a_rejected_entry_is_deleted_and_reloaded,
        a_batch_guard_rejects_members_in_one_call,
        a_rejection_spares_a_hold_and_a_newer_entry,
    ]
    writes: [
        a_held_key_is_loaded_and_never_stored,
        an_unfinished_write_keeps_its_hold_until_it_expires,
        holds_are_independent,
        a_write_that_outlasts_its_hold_stores_nothing_in_its_process,
    ]
    derived: [
        a_derived_value_ends_with_any_of_its_sources,
        a_source_that_changes_during_the_load_ends_the_value,
        a_caller_who_joins_a_running_load_checks_its_sources,
        an_unstorable_result_serves_no_caller_who_came_during_its_load,
        a_value_with_other_sources_than_last_time_is_checked_by_its_own,
        sources_are_transitive,
        a_cache_can_be_its_own_source,
        a_read_that_gives_no_value_is_a_source_too,
        a_tag_lives_as_long_as_its_dependents_and_a_value_no_longer,
        a_value_lives_no_longer_than_the_ttl_of_a_source,
    ]
    deploys: [
        a_value_of_another_declaration_is_a_miss,
        the_order_of_declaring_sources_does_not_count,
    ]
    unstorable: [
        a_value_with_an_unversioned_source_is_not_stored,
        a_mistake_is_an_event_that_says_what_to_do,
        values_with_and_without_sources_never_mix,
        a_source_read_that_is_left_unfinished_is_an_event,
        a_source_with_the_same_record_works_or_is_an_event,
    ]
    nested: [
        every_direct_read_of_a_declared_source_is_tracked,
        any_other_nested_read_caches_and_is_reported_once,
        loaders_that_take_turns_on_a_thread_are_not_confused,
        a_loader_that_panics_or_is_cancelled_leaves_nothing_behind,
    ]
    uncommitted: [
        a_row_of_an_open_transaction_is_never_stored,
        a_load_that_a_write_overlaps_is_not_shared,
        nor_is_a_value_that_is_derived_from_it,
        nor_is_that_of_a_loader_which_reads_it_untracked,
        changes_that_are_dropped_invalidate,
    ]
    audit: [
        a_forgotten_key_is_named_and_invalidated_after_the_grace,
        an_audit_that_fails_or_meets_a_write_proves_nothing,
        batches_are_audited_with_their_misses_and_their_deleted_rows,
        an_audited_derivation_audits_its_sources,
        a_value_whose_source_is_invalidated_in_time_is_not_accused,
    ]
    changes: [
        a_commit_holds_and_then_invalidates_the_keys_of_all_caches,
        only_a_write_of_unknown_outcome_keeps_its_holds,
        a_cache_that_fails_is_named_and_costs_the_others_nothing,
        an_invalidation_that_is_dropped_unpolled_still_reaches_every_cache,
    ]
    model: [random_operations_agree_with_a_plain_model]
}

topology!(memory, Topology::Memory, Fred);
topology!(local, Topology::Local(None), Fred);
topology!(local_batches, Topology::Local(Some(BatchEntries::new())), Fred);
topology!(redis_versions_fred, Topology::LocalBytes, Fred);
topology!(redis_versions_redis_rs, Topology::LocalBytes, RedisRs);
topology!(redis_batches_fred, Topology::RedisBytes(Some(BatchEntries::new())), Fred);
topology!(redis_bytes_redis_rs, Topology::RedisBytes(None), RedisRs);
topology!(redis_store_fred, Topology::Store, Fred);
topology!(redis_store_redis_rs, Topology::Store, RedisRs);
topology!(redis_near_fred, Topology::Near, Fred);
topology!(redis_near_redis_rs, Topology::Near, RedisRs);

#[test]
fn redis_sentinel_fred() {
    run_all(Deployment::Sentinel(Sentinel::start().into()), Client::Fred);
}

#[test]
fn redis_sentinel_redis_rs() {
    run_all(Deployment::Sentinel(Sentinel::start().into()), Client::RedisRs);
}

#[test]
fn redis_cluster_fred() {
    run_all(Deployment::Cluster(Cluster::start()), Client::Fred);
}

#[test]
fn redis_cluster_redis_rs() {
    run_all(Deployment::Cluster(Cluster::start()), Client::RedisRs);
}

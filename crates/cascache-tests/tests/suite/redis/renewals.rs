//! When a near node renews its lease, and so acknowledges what it has applied.

use std::sync::mpsc;

use cascache::hooks::EventKind;
use futures_util::future::join_all;

use super::calls;
use super::near::{forge_pushes, lags, near};
use crate::rig::{Client, PATIENCE, Rig, eventually, for_each_client};

for_each_client!(
    a_small_fleet_acknowledges_each_push_and_is_otherwise_quiet,
    a_push_behind_an_old_one_is_acknowledged,
    a_node_that_has_missed_a_push_subscribes_anew,
);

/// Runs `work` while no Tokio timer fires, so that no renewal falls due.
async fn without_timers(work: impl Future<Output = ()>) {
    // A paused clock stands still for as long as a blocking task runs.
    let (done, is_done) = mpsc::channel();
    let brake = tokio::task::spawn_blocking(move || is_done.recv_timeout(PATIENCE));
    tokio::time::pause();
    work.await;
    tokio::time::resume();
    let _ = done.send(());
    brake.await.unwrap().expect("the work needs no timer");
}

async fn await_subscribers(rig: &Rig, count: usize) {
    let subscribers = || rig.server().run(&["PUBSUB", "NUMSUB", &rig.board()]);
    eventually(async || subscribers().lines().last() == Some(&count.to_string())).await;
}

async fn a_small_fleet_acknowledges_each_push_and_is_otherwise_quiet(client: Client) {
    let rig = near(client);
    let nodes = join_all((0..3).map(|_| rig.cache())).await;
    await_subscribers(&rig, 3).await;
    let write = async |node: usize| {
        for _ in 0..3 {
            nodes[node].invalidate("k").await.unwrap();
        }
    };
    let round_trip = async || assert_eq!(nodes[0].get("absent").await.unwrap(), None);
    without_timers(async {
        for _ in 0..10 {
            join_all((0..3).map(write)).await;
            while lags(&rig).iter().any(|lag| *lag > 0) {
                round_trip().await;
            }
        }

        // From here on, only a renewal would extend a key's life.
        let before = calls(rig.server(), "pexpire");
        for _ in 0..100 {
            round_trip().await;
        }
        assert!(calls(rig.server(), "pexpire") <= before + 6, "a few may have been on their way");
    })
    .await;
    assert!(rig.events.count(EventKind::LeaseLost) < 10, "only a long stall loses a lease");
}

async fn a_push_behind_an_old_one_is_acknowledged(client: Client) {
    let rig = near(client);
    let nodes = join_all((0..3).map(|_| rig.cache())).await;
    await_subscribers(&rig, 3).await;
    without_timers(async {
        let before = calls(rig.server(), "pexpire");
        forge_pushes(&rig, &rig.board(), 0..=1);
        while calls(rig.server(), "pexpire") < before + 3 {
            assert_eq!(nodes[0].get("absent").await.unwrap(), None);
        }
    })
    .await;
}

async fn a_node_that_has_missed_a_push_subscribes_anew(client: Client) {
    let rig = near(client);
    let node = rig.cache().await;
    await_subscribers(&rig, 1).await;
    rig.server().run(&["ACL", "SETUSER", "default", "-publish"]);
    let before = calls(rig.server(), "subscribe");
    eventually(async || {
        node.invalidate("k").await.unwrap();
        calls(rig.server(), "subscribe") > before
    })
    .await;
}

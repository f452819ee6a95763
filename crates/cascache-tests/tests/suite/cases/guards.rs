//! Read guards.

use std::convert::Infallible;
use std::sync::{Arc, Mutex};

use cascache::Verdict;
use cascache::hooks::{EventKind, Reason};
use tokio::join;

use crate::rig::{Gate, Rig};

pub(super) async fn a_rejected_entry_is_deleted_and_reloaded(rig: Rig) {
    let guard = |_, row| async move {
        match row {
            0 => Ok(Verdict::Reject),
            1 => Err("the guard fails"),
            _ => Ok(Verdict::Accept),
        }
    };
    let cache = rig.build(rig.builder().guard(guard)).await;
    assert_eq!(rig.db.read(&cache, "k").await, 0, "a fresh load is not guarded");
    assert_eq!((cache.get("k").await.unwrap(), cache.get("k").await.unwrap()), (None, None));
    assert_eq!(rig.events.count(EventKind::Healed(Reason::GuardRejected)), 1);

    rig.db.commit();
    assert_eq!(rig.db.read(&cache, "k").await, 1);
    rig.db.commit();
    assert_eq!(
        cache.get_or_load_many(&["k", "other"], |keys| rig.db.load_many(keys)).await.unwrap()["k"],
        2
    );
    assert_eq!(rig.events.count(EventKind::Healed(Reason::GuardFailed)), 1);
    assert_eq!(cache.get("k").await.unwrap(), Some(2));
}

pub(super) async fn a_batch_guard_rejects_members_in_one_call(rig: Rig) {
    let calls = Arc::new(Mutex::new(Vec::new()));
    let seen = Arc::clone(&calls);
    let guard = move |hits: Vec<(String, u32)>| {
        seen.lock().unwrap().push(hits.len());
        async { Ok::<_, Infallible>(vec!["bad".to_owned(), "unasked".to_owned()]) }
    };
    let cache = rig.build(rig.builder().batch_guard(guard)).await;
    let keys = ["good", "bad", "fine"];
    cache.get_or_load_many(&keys, |keys| rig.db.load_many(keys)).await.unwrap();
    assert_eq!(cache.get_many(&keys).await.unwrap().missing, ["bad"]);
    assert_eq!(cache.get("bad").await.unwrap(), None);
    assert_eq!(cache.get("good").await.unwrap(), Some(0));
    assert_eq!(*calls.lock().unwrap(), [3, 1]);
}

pub(super) async fn a_rejection_spares_a_hold_and_a_newer_entry(rig: Rig) {
    let judging = Gate::default();
    let writing = Gate::default();
    let gate = judging.clone();
    let guard = move |_, row| {
        let gate = gate.clone();
        async move {
            Ok::<_, Infallible>(if row == 0 {
                gate.hold(async { Verdict::Reject }).await
            } else {
                Verdict::Accept
            })
        }
    };
    let cache = rig.build(rig.builder().guard(guard)).await;
    rig.db.read(&cache, "held").await;
    rig.db.read(&cache, "replaced").await;

    let read = async {
        assert_eq!(cache.get_many(&["held", "replaced"]).await.unwrap().missing.len(), 2);
        rig.db.read(&cache, "held").await;
        assert_eq!(cache.get_many(&["held", "replaced"]).await.unwrap().missing, ["held"]);
        writing.open();
    };
    let write = async {
        judging.reached().await;
        rig.db.commit();
        cache.invalidate("replaced").await.unwrap();
        rig.db.read(&cache, "replaced").await;
        cache
            .write_with("held", || {
                writing.hold(async {
                    judging.open();
                    Ok::<_, Infallible>(())
                })
            })
            .await
            .unwrap();
    };
    join!(read, write);
}

//! Loaders that may be reading through a transaction that is still open.

use std::convert::Infallible;

use cascache::{Cache, Changes, WriteOutcome};

use crate::rig::{Gate, Rig, eventually, missed};

const UNCOMMITTED: u32 = 99;

async fn through_transaction() -> Result<u32, Infallible> {
    Ok(UNCOMMITTED)
}

fn changing(cache: &Cache<u32>, key: &str) -> Changes {
    let mut changes = Changes::new();
    changes.add(cache, key);
    changes
}

pub(super) async fn a_row_of_an_open_transaction_is_never_stored(rig: Rig) {
    let reader = rig.cache().await;
    let writer = rig.cache().await;
    let early = reader.snapshot_version("k").await.unwrap();
    let changes = changing(&writer, "k");
    assert_eq!(reader.get_or_load("k", through_transaction).await, Ok(UNCOMMITTED));
    reader.get_or_load_many(&["k", "other"], |keys| rig.db.load_many(keys)).await.unwrap();
    let by_hand = reader.set_if_version("k", UNCOMMITTED, early).await.unwrap();
    assert_eq!(by_hand, WriteOutcome::VersionMismatch);
    assert_eq!(reader.get_many(&["k", "other"]).await.unwrap().missing, ["k"]);

    drop(changes);
    eventually(async || rig.db.read(&reader, "k").await == 0 && reader.stats().hits > 1).await;
}

pub(super) async fn a_load_that_a_write_overlaps_is_not_shared(rig: Rig) {
    let cache = rig.cache().await;
    let gate = Gate::default();
    let leader = tokio::spawn({
        let cache = cache.clone();
        let gate = gate.clone();
        async move { cache.get_or_load("k", || gate.hold(through_transaction())).await }
    });
    gate.reached().await;
    let own_loads = Gate::default();
    let waiters = [(); 3].map(|()| rig.db.spawn_read(&cache, "k", &own_loads));
    missed(&cache, 4).await;

    drop(changing(&cache, "k"));
    gate.open();
    assert_eq!(leader.await.unwrap(), Ok(UNCOMMITTED));
    for _ in &waiters {
        own_loads.reached().await;
    }
    own_loads.open();
    for waiter in waiters {
        assert_eq!(waiter.await.unwrap(), 0);
    }
}

pub(super) async fn nor_is_a_value_that_is_derived_from_it(rig: Rig) {
    let app = rig.app().await;
    let mut of_tag = Changes::new();
    of_tag.add(&app.tags, "tenant");
    for open in [of_tag, changing(&app.users, "bob")].into_iter().zip(["ada", "bob"]) {
        let (changes, user) = open;
        let gate = Gate::default();
        let misses = app.rights.stats().misses;
        let leader = app.spawn_rights(user, &gate);
        gate.reached().await;
        let waiter = app.spawn_rights(user, &Gate::opened());
        missed(&app.rights, misses + 2).await;
        gate.open();
        leader.await.unwrap();
        waiter.await.unwrap();
        assert_eq!((app.has_rights(user).await, app.rights.stats().shared_loads), (false, 0));
        changes.invalidate().await.unwrap();
    }
}

pub(super) async fn nor_is_that_of_a_loader_which_reads_it_untracked(rig: Rig) {
    let users = rig.cache().await;
    let pages = rig.build(rig.named("page")).await;
    let _changes = changing(&users, "k");
    pages.get_or_load("row", || users.get_or_load("k", through_transaction)).await.unwrap();
    let deleted = async || users.get_or_load("k", async || Err(())).await.or(Ok::<_, ()>(0));
    pages.get_or_load("no row", deleted).await.unwrap();
    assert_eq!(pages.get_many(&["row", "no row"]).await.unwrap().found.len(), 0);
}

pub(super) async fn changes_that_are_dropped_invalidate(rig: Rig) {
    let cache = rig.cache().await;
    cache.get_or_load("k", through_transaction).await.unwrap();
    drop(changing(&cache, "k"));
    assert_eq!(rig.db.read(&cache, "k").await, 0);
}

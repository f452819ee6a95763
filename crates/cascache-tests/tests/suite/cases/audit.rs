//! The audit, which finds the writes that nobody reported.

use std::collections::HashMap;
use std::convert::Infallible;

use cascache::hooks::EventKind;
use cascache::{Builder, Cache, Changes};

use crate::rig::{Rig, SECOND, Value};

fn audited<V: Value + PartialEq>(builder: Builder<V>) -> Builder<V> {
    builder.audit(1.0).audit_grace(10 * SECOND)
}

/// The last part of the namespace, and the key, of each stale value so far.
fn accused(rig: &Rig) -> Vec<String> {
    let events = rig.events.events();
    let stale = events.iter().filter(|event| event.kind() == EventKind::Stale);
    let name = |namespace: &str| namespace.replace(&rig.namespace, "");
    let mut keys: Vec<_> =
        stale.map(|it| format!("{} {}", name(it.namespace()), it.key().unwrap())).collect();
    keys.sort();
    keys
}

/// Lets the grace pass, and makes the read that notices.
async fn await_verdict<V: Value>(rig: &Rig, cache: &Cache<V>) {
    rig.advance(11 * SECOND);
    cache.get("unrelated").await.unwrap();
}

pub(super) async fn a_forgotten_key_is_named_and_invalidated_after_the_grace(rig: Rig) {
    let cache = rig.build(audited(rig.builder())).await;
    for key in ["forgotten", "late", "forgotten"] {
        rig.db.read(&cache, key).await;
    }
    rig.db.commit();
    for key in ["forgotten", "late", "forgotten"] {
        assert_eq!(rig.db.read(&cache, key).await, 0);
    }
    rig.advance(5 * SECOND);
    cache.invalidate("late").await.unwrap();
    assert_eq!(rig.db.read(&cache, "late").await, 1);
    assert_eq!(accused(&rig), [""; 0]);

    await_verdict(&rig, &cache).await;
    assert_eq!(accused(&rig), [" forgotten"]);
    assert_eq!(cache.get("forgotten").await.unwrap(), None);
    let stats = cache.stats();
    assert_eq!((stats.audited_hits, stats.stale_hits, stats.errors), (4, 2, 0));
}

pub(super) async fn an_audit_that_fails_or_meets_a_write_proves_nothing(rig: Rig) {
    let cache = rig.build(audited(rig.builder())).await;
    rig.db.read(&cache, "k").await;
    assert_eq!(cache.get_or_load("k", async || Err("down")).await, Ok(0));
    let many = cache.get_or_load_many(&["k"], async |_| Err::<[_; 0], _>("down")).await;
    assert_eq!(many.unwrap()["k"], 0);

    let mut changes = Changes::new();
    changes.add(&cache, "k");
    assert_eq!(cache.get_or_load("k", async || Ok::<_, Infallible>(7)).await, Ok(0));
    await_verdict(&rig, &cache).await;
    assert_eq!((accused(&rig).len(), cache.stats().audited_hits), (0, 0));
}

pub(super) async fn batches_are_audited_with_their_misses_and_their_deleted_rows(rig: Rig) {
    let cache = rig.build(audited(rig.builder())).await;
    let typed = cache.keyed::<u8>();
    let rows = |rows: &[(u8, u32)]| Ok::<_, Infallible>(HashMap::from_iter(rows.to_vec()));
    typed.get_or_load_many(&[1, 2, 3], async |_| rows(&[(1, 0), (2, 0), (3, 0)])).await.unwrap();

    let found = typed.get_or_load_many(&[1, 2, 3, 4], async |mut keys| {
        keys.sort();
        assert_eq!(keys, [1, 2, 3, 4]);
        rows(&[(1, 0), (2, 9), (4, 9)])
    });
    assert_eq!(found.await, rows(&[(1, 0), (2, 0), (3, 0), (4, 9)]));
    let found = cache.get_or_load_many(&["4", "5"], |keys| rig.db.load_many(keys)).await.unwrap();
    assert_eq!((found["4"], found["5"]), (9, 0));

    await_verdict(&rig, &cache).await;
    assert_eq!(accused(&rig), [" 2", " 3", " 4"]);
}

pub(super) async fn an_audited_derivation_audits_its_sources(rig: Rig) {
    let users = rig.build(rig.named("user").audit(0.0)).await;
    let groups = rig.build(rig.named("group")).await;
    let rights = rig.build(audited(rig.named("rights")).source(&users).source(&groups)).await;
    let read_all = async || {
        for (key, source) in [("of user", &users), ("of group", &groups)] {
            let derive = async |_| Ok::<_, Infallible>(rig.db.read(source, "k").await);
            assert_eq!(rights.get_or_derive(key, derive).await, Ok(0));
        }
    };
    read_all().await;
    rig.db.commit();
    read_all().await;

    await_verdict(&rig, &users).await;
    await_verdict(&rig, &rights).await;
    assert_eq!(accused(&rig), [":rights of group", ":user k"], "groups cannot compare");
    assert_eq!(rights.get("of user").await.unwrap(), None);
}

pub(super) async fn a_value_whose_source_is_invalidated_in_time_is_not_accused(rig: Rig) {
    let tags = rig.build::<()>(rig.named("tag")).await;
    let pages = rig.build(audited(rig.named("page")).source(&tags)).await;
    let read = async || {
        let page = pages.get_or_derive("k", async |sources| {
            sources.depend_on(&tags, "t").await;
            rig.db.load().await
        });
        page.await.unwrap()
    };
    read().await;
    rig.db.commit();
    assert_eq!(read().await, 0);
    tags.invalidate("t").await.unwrap();
    await_verdict(&rig, &pages).await;
    assert_eq!((accused(&rig).len(), read().await), (0, 1));
}

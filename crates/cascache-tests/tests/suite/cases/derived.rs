//! Derived values end with their sources.

use std::convert::Infallible;

use cascache::hooks::{EventKind, Reason};
use futures_util::future::join_all;

use crate::app::App;
use crate::rig::{Gate, Rig, SECOND, Topology, missed};

pub(super) async fn a_derived_value_ends_with_any_of_its_sources(rig: Rig) {
    let (a, b) = rig.apps().await;
    let mut expected = [0; 3];
    for round in 0..6 {
        for user in ["ada", "grace"] {
            a.rights(user).await;
        }
        assert_eq!(a.rights.get("ada").await.unwrap(), Some(expected));
        let row = rig.db.commit();
        match round {
            0 => b.users.invalidate("ada").await.unwrap(),
            1 => b.groups.invalidate("admins").await.unwrap(),
            2 => b.tags.invalidate("tenant").await.unwrap(),
            3 => b.users.write_with("ada", async || Ok::<_, Infallible>(())).await.unwrap(),
            4 => b.groups.clear().await.unwrap(),
            _ => b.tags.clear().await.unwrap(),
        }
        let missing = a.rights.get_many(&["ada", "grace"]).await.unwrap().missing;
        assert_eq!(missing, ["ada", "grace"][..if round % 3 == 0 { 1 } else { 2 }]);
        (expected[round % 3], expected[2]) = (row, row);
        assert_eq!(a.rights("ada").await, expected);
    }
    assert_eq!(rig.events.count(EventKind::Healed(Reason::SourceChanged)), 10);

    b.rights.invalidate("ada").await.unwrap();
    assert!(!a.has_rights("ada").await && a.users.get("ada").await.unwrap().is_some());
}

pub(super) async fn a_source_that_changes_during_the_load_ends_the_value(rig: Rig) {
    let (a, b) = rig.apps().await;
    let gate = Gate::default();
    let late = a.spawn_rights("ada", &gate);
    gate.reached().await;
    let row = rig.db.commit();
    b.groups.invalidate("admins").await.unwrap();
    rig.db.read(&b.groups, "admins").await;
    gate.open();
    assert_eq!(late.await.unwrap(), [0; 3]);
    assert!(!b.has_rights("ada").await && !a.has_rights("ada").await);
    assert_eq!(b.rights("ada").await[1], row);

    // Behind a near copy that has ended, the store may have a new value already.
    a.rights("ada").await;
    b.tags.invalidate("tenant").await.unwrap();
    b.rights("ada").await;
    assert_eq!(a.has_rights("ada").await, !matches!(rig.topology, Topology::LocalBytes));
}

pub(super) async fn a_caller_who_joins_a_running_load_checks_its_sources(rig: Rig) {
    let (a, b) = rig.apps().await;
    for (user, changes) in [("unchanged", false), ("changed", true)] {
        let gate = Gate::default();
        let misses = a.rights.stats().misses;
        let leader = a.spawn_rights(user, &gate);
        gate.reached().await;
        if changes {
            rig.db.commit();
            b.groups.invalidate("admins").await.unwrap();
        }
        let joiners: Vec<_> = (0..10).map(|_| a.spawn_rights(user, &gate)).collect();
        missed(&a.rights, misses + 11).await;
        gate.open();
        assert_eq!(leader.await.unwrap()[1], 0);
        assert!(join_all(joiners).await.into_iter().all(|it| it.unwrap()[1] == u32::from(changes)));
        assert!(a.has_rights(user).await, "the last load is stored");
    }
    assert!(a.rights.stats().shared_loads >= 10);
}

pub(super) async fn an_unstorable_result_serves_no_caller_who_came_during_its_load(rig: Rig) {
    let (a, b) = rig.apps().await;
    let gate = Gate::default();
    let write = async || {
        let leader = a.spawn_rights("ada", &gate);
        gate.reached().await;
        rig.db.commit();
        Ok::<_, Infallible>(leader)
    };
    let leader = b.groups.write_with("admins", write).await.unwrap();
    let joiner = a.spawn_rights("ada", &gate);
    missed(&a.rights, 2).await;
    gate.open();
    assert_eq!((leader.await.unwrap()[1], joiner.await.unwrap()[1]), (0, 1));
}

pub(super) async fn sources_are_transitive(rig: Rig) {
    let (app, writer) = rig.apps().await;
    let pages = rig.build(rig.named("page").source(&app.rights)).await;
    let page = async || {
        let derived = pages.get_or_derive("home", async |sources| {
            let rights = sources.get_or_derive(&app.rights, "ada", async |sources| {
                sources
                    .get_or_load(&app.groups, "admins", || rig.db.load())
                    .await
                    .map(|row| [row; 3])
            });
            // Declared by `rights`, and so by `pages` too.
            sources.depend_on(&app.tags, "layout").await;
            rights.await
        });
        derived.await.unwrap()[0]
    };
    for inner_is_cached in [false, true, false] {
        if inner_is_cached {
            page().await;
            pages.invalidate("home").await.unwrap();
        }
        let before = page().await;
        assert_eq!(pages.get("home").await.unwrap(), Some([before; 3]));
        rig.db.commit();
        writer.groups.invalidate("admins").await.unwrap();
        assert_eq!(page().await, before + 1);
    }
    writer.rights.invalidate("ada").await.unwrap();
    assert_eq!(pages.get("home").await.unwrap(), None);
}

pub(super) async fn a_cache_can_be_its_own_source(rig: Rig) {
    let folders = rig.build(rig.builder().source_self()).await;
    let child = async || {
        let derived = folders.get_or_derive("child", async |sources| {
            sources.get_or_derive(&folders, "parent", |_| rig.db.load()).await
        });
        derived.await.unwrap()
    };
    assert_eq!((child().await, child().await, rig.db.loads()), (0, 0, 1));
    rig.db.commit();
    folders.invalidate("parent").await.unwrap();
    assert_eq!(child().await, 1);

    // `clear` goes key by key, so a load may begin after its own key's turn and before its parent's.
    let gate = Gate::default();
    let late = folders.get_or_derive("late child", async |sources| {
        gate.hold(sources.get_or_derive(&folders, "parent", |_| rig.db.load())).await
    });
    let clear = async {
        gate.reached().await;
        folders.invalidate("parent").await.unwrap();
        gate.open();
    };
    assert_eq!(tokio::join!(late, clear).0, Ok(1));
    assert_eq!(folders.get("late child").await.unwrap(), None);
}

pub(super) async fn a_read_that_gives_no_value_is_a_source_too(rig: Rig) {
    let (app, writer) = rig.apps().await;
    let pages = rig.build::<u32>(rig.named("page").source(&app.rights)).await;
    for key in ["no row", "failed", "cancelled", "failed within"] {
        let derived = pages.get_or_derive(key, async |sources| {
            let users = &app.users;
            let gate = Gate::default();
            match key {
                "no row" => {
                    sources
                        .get_or_load_many(users, &[key], async |_| Ok::<_, ()>([]))
                        .await
                        .unwrap();
                }
                "failed" => {
                    let _ = sources.get_or_load(users, key, async || Err(())).await;
                }
                "cancelled" => tokio::select! {
                    _ = sources.get_or_load(users, key, || gate.hold(rig.db.load())) => {}
                    () = gate.reached() => {}
                },
                _ => {
                    let inner = sources.get_or_derive(&app.rights, "ada", async |sources| {
                        sources.get_or_load(users, key, || rig.db.load()).await.ok();
                        Err(())
                    });
                    inner.await.unwrap_err();
                }
            }
            Ok::<_, Infallible>(7)
        });
        derived.await.unwrap();
        rig.advance(90 * SECOND);
        assert_eq!(pages.get(key).await.unwrap(), Some(7), "{key}: it outlives a load's version");
        writer.users.invalidate(key).await.unwrap();
        assert_eq!(pages.get(key).await.unwrap(), None, "{key}");
    }
}

pub(super) async fn a_tag_lives_as_long_as_its_dependents_and_a_value_no_longer(rig: Rig) {
    let tags = rig.build::<()>(rig.named("tag")).await;
    let users = rig.named("user").ttl(100 * SECOND);
    let users = rig.build(users).await;
    let pages = rig.build(rig.builder().source(&tags).source(&users)).await;
    rig.db.read(&users, "ada").await;
    for key in ["tagged", "of a user"] {
        let derived = pages.get_or_derive(key, async |sources| {
            match key {
                "tagged" => sources.depend_on(&tags, "t").await,
                _ => sources.depend_on(&users, "ada").await,
            }
            rig.db.load().await
        });
        derived.await.unwrap();
    }
    rig.advance(500 * SECOND);
    assert_eq!(
        (pages.get("tagged").await.unwrap(), users.get("ada").await.unwrap()),
        (Some(0), None)
    );
}

pub(super) async fn a_value_lives_no_longer_than_the_ttl_of_a_source(rig: Rig) {
    let short = 20 * SECOND;
    let by_ttl = rig.build::<u32>(rig.named("ttl").ttl(short)).await;
    let by_value = rig.build::<u32>(rig.named("value").ttl_for(move |_| Some(short))).await;
    let teams = rig.build(rig.named("team").source(&by_ttl)).await;
    let pages = rig.build(rig.builder().source(&by_value).source(&teams)).await;
    let team = async |sources: cascache::Sources| {
        sources.get_or_load(&by_ttl, "k", || rig.db.load()).await
    };
    teams.get_or_derive("k", team).await.unwrap();

    let keys = ["a hit", "a load", "a batch", "a source's source"];
    for key in keys {
        let derived = pages.get_or_derive(key, async |sources| match key {
            "a hit" => sources.get_or_load(&by_ttl, "k", || rig.db.load()).await,
            "a load" => sources.get_or_load(&by_value, "k", || rig.db.load()).await,
            "a batch" => {
                let rows = sources.get_or_load_many(&by_value, &["b"], |it| rig.db.load_many(it));
                Ok(rows.await?["b"])
            }
            _ => sources.get_or_derive(&teams, "k", team).await,
        });
        derived.await.unwrap();
    }
    assert_eq!(pages.get_many(&keys).await.unwrap().found.len(), keys.len());
    rig.advance(short);
    assert_eq!(pages.get_many(&keys).await.unwrap().missing, keys);
}

pub(super) async fn a_value_with_other_sources_than_last_time_is_checked_by_its_own(rig: Rig) {
    let (first, second) = rig.apps().await;
    let derive = async |app: &App, tag| {
        let derived = app.rights.get_or_derive("k", async |sources| {
            sources.depend_on(&app.tags, tag).await;
            Ok::<_, Infallible>([0; 3])
        });
        derived.await.unwrap();
    };
    derive(&first, "old").await;
    second.rights.invalidate("k").await.unwrap();
    derive(&second, "new").await;
    second.tags.invalidate("new").await.unwrap();
    assert!(!first.has_rights("k").await);
}

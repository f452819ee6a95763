//! Derived values that must not be stored, and what the programmer is told.

use std::convert::Infallible;
use std::future::pending;

use cascache::hooks::EventKind;
use cascache::{Cache, Sources, Verdict, WriteOutcome};
use futures_util::FutureExt;

use crate::rig::{Rig, keys};

/// Whether what `read` derives is stored, and the events of mistakes that it causes.
async fn derive(rig: &Rig, cache: &Cache<u32>, read: impl AsyncFnOnce(Sources)) -> (bool, String) {
    cache.invalidate("k").await.unwrap();
    let before = rig.events.events().len();
    let derived = cache.get_or_derive("k", async |sources| {
        read(sources).await;
        Ok::<_, Infallible>(7)
    });
    assert_eq!(derived.await, Ok(7));
    let events = rig.events.events().split_off(before);
    let mistakes = events.iter().filter(|event| event.kind() == EventKind::Uncacheable);
    let mistakes = mistakes.map(|event| event.error().unwrap().to_string()).collect();
    (cache.get("k").await.unwrap().is_some(), mistakes)
}

pub(super) async fn a_value_with_an_unversioned_source_is_not_stored(rig: Rig) {
    let app = rig.app().await;
    let db = &rig.db;
    let disabled = rig.build::<u32>(rig.named("disabled").enabled(false)).await;
    let pages = rig.build(rig.builder().source(&app.rights).source(&disabled)).await;
    let user = async |sources: &Sources, key| {
        sources.get_or_load(&app.users, key, || db.load()).await.unwrap();
    };
    let not_stored = (false, String::new());

    assert_eq!(
        derive(&rig, &pages, async |_| {}).await,
        (true, String::new()),
        "no source is fine"
    );
    app.users.write_with("held", async || Err::<(), _>(())).await.unwrap_err();
    assert_eq!(
        derive(&rig, &pages, async |sources| user(&sources, "held").await).await,
        not_stored
    );
    assert_eq!(
        derive(&rig, &pages, async |sources| sources.depend_on(&disabled, "k").await).await,
        not_stored
    );
    let twice = async |sources| {
        user(&sources, "ada").await;
        app.users.invalidate("ada").await.unwrap();
        user(&sources, "ada").await;
    };
    assert_eq!(derive(&rig, &pages, twice).await, not_stored);
    assert_eq!(rig.events.count(EventKind::FillLost), 1);
    let within = async |sources: Sources| {
        let inner = sources.get_or_derive(&app.rights, "ada", async |sources| {
            user(&sources, "held").await;
            Ok::<_, Infallible>([0; 3])
        });
        inner.await.unwrap();
    };
    assert_eq!(derive(&rig, &pages, within).await, not_stored);
}

pub(super) async fn a_mistake_is_an_event_that_says_what_to_do(rig: Rig) {
    let app = rig.app().await;
    let db = &rig.db;
    let pages = rig.build(rig.builder().source(&app.rights)).await;
    let stranger = rig.build::<u32>(rig.named("stranger")).await;
    let assert_told = |(is_stored, told): (bool, String), advice| {
        assert!(!is_stored && told.contains(advice), "{told}")
    };

    assert_told(
        derive(&rig, &pages, async |it| it.depend_on(&stranger, "k").await).await,
        "`Builder::source`",
    );
    assert_told(
        derive(&rig, &stranger, async |it| it.depend_on(&app.tags, "k").await).await,
        "`Builder::source`",
    );
    assert_told(
        derive(&rig, &pages, async |it| it.depend_on(&app.rights, "k").await).await,
        "`Sources::get_or_derive`",
    );
    assert_told(
        derive(&rig, &pages, async |it| it.depend_on(&app.tags, "").await).await,
        "65,535 bytes",
    );
    assert!(
        derive(&rig, &stranger, async |_| {}).await.0,
        "a cache with no sources stores it as plain"
    );
    let plain = async |it: Sources| {
        it.get_or_load(&app.rights, "k", async || Ok::<_, ()>([0; 3])).await.unwrap();
    };
    assert_told(derive(&rig, &pages, plain).await, "only what `get_or_derive` returns");

    let missed = async |_| assert_eq!(app.rights.get("absent").await.unwrap(), None);
    assert_told(derive(&rig, &pages, missed).await, "has missed on");

    let wide = async |count, it: Sources| {
        it.get_or_load_many(&app.users, &keys(count), |keys| db.load_many(keys)).await.unwrap();
    };
    assert!(derive(&rig, &pages, async |it| wide(4_096, it).await).await.0);
    assert_told(derive(&rig, &pages, async |it| wide(4_097, it).await).await, "one tag");
}

pub(super) async fn values_with_and_without_sources_never_mix(rig: Rig) {
    let tags = rig.build::<()>(rig.named("tag")).await;
    let plain = rig.cache().await;
    let derived = rig.build(rig.builder().source(&tags)).await;
    rig.db.read(&plain, "k").await;
    assert_eq!(derived.get("k").await.unwrap(), None);

    rig.db.read(&derived, "k").await;
    derived.get_or_load_many(&["k", "other"], |keys| rig.db.load_many(keys)).await.unwrap();
    let version = derived.snapshot_version("k").await.unwrap();
    assert_eq!(derived.set_if_version("k", 0, version).await.unwrap(), WriteOutcome::Rejected);
    assert_eq!(derived.get_many(&["k", "other"]).await.unwrap().found.len(), 0);
    assert_eq!(rig.events.count(EventKind::Uncacheable), 4);

    plain.invalidate("k").await.unwrap();
    assert!(derive(&rig, &derived, async |sources| sources.depend_on(&tags, "t").await).await.0);
    assert_eq!(rig.db.read(&derived, "k").await, 7, "a plain read is served what is derived");
    assert_eq!(plain.get("k").await.unwrap(), None);
}

pub(super) async fn a_source_read_that_is_left_unfinished_is_an_event(rig: Rig) {
    let stuck = rig.named::<u32>("stuck").guard(|_, _| pending::<Result<Verdict, Infallible>>());
    let stuck = rig.build(stuck).await;
    let pages = rig.build(rig.builder().source(&stuck)).await;
    rig.db.read(&stuck, "k").await;
    let cancelled = async |sources: Sources| {
        assert!(sources.get_or_load(&stuck, "k", || rig.db.load()).now_or_never().is_none());
    };
    let (is_stored, told) = derive(&rig, &pages, cancelled).await;
    assert!(!is_stored && told.contains("`try_join`"), "{told}");
}

pub(super) async fn a_source_with_the_same_record_works_or_is_an_event(rig: Rig) {
    let source = rig.cache().await;
    let pages = rig.build(rig.builder().source(&source)).await;
    let read = async |_| {
        rig.db.read(&source, "k").await;
    };
    let (is_stored, told) = derive(&rig, &pages, read).await;
    assert!(is_stored != told.contains("different namespaces"), "{is_stored} {told}");
}

//! Loaders that read other caches directly, and not through their `Sources`.

use std::convert::Infallible;
use std::panic::{AssertUnwindSafe, resume_unwind};

use cascache::hooks::EventKind;
use cascache::untracked;
use futures_util::FutureExt;
use futures_util::future::join;

use crate::rig::{Gate, Rig};

fn untracked_reads(rig: &Rig) -> Vec<String> {
    let events = rig.events.events();
    let reads = events.iter().filter(|event| event.kind() == EventKind::UntrackedRead);
    reads.map(|event| event.error().unwrap().to_string()).collect()
}

pub(super) async fn every_direct_read_of_a_declared_source_is_tracked(rig: Rig) {
    let app = rig.app().await;
    let pages = rig.build(rig.builder().source(&app.rights)).await;
    let derive = async |_| {
        rig.db.read(&app.users, "loaded").await;
        app.users.get_or_load_many(&["batch"], |keys| rig.db.load_many(keys)).await?;
        app.users.get("got").await.unwrap();
        app.users.get_many(&["absent"]).await.unwrap();
        Ok::<_, Infallible>(app.rights("derived").await[0])
    };
    for key in ["loaded", "batch", "got", "absent", "derived"] {
        rig.db.read(&app.users, "got").await;
        pages.get_or_derive("k", derive).await.unwrap();
        assert!(pages.get("k").await.unwrap().is_some());
        app.users.invalidate(key).await.unwrap();
        assert_eq!(pages.get("k").await.unwrap(), None, "{key}");
    }
    assert_eq!(untracked_reads(&rig), [""; 0]);
}

pub(super) async fn any_other_nested_read_caches_and_is_reported_once(rig: Rig) {
    let app = rig.app().await;
    let stranger = rig.build(rig.named("stranger")).await;
    let read = async |cache| Ok::<_, Infallible>(rig.db.read(cache, "inner").await);
    for key in ["a", "b"] {
        let derived = app.rights.get_or_derive(key, async |_| {
            // The innermost loader is the plain one of `users`.
            app.users.get_or_load(key, || read(&app.groups)).await?;
            app.groups.get_or_load(key, || untracked(read(&stranger))).await?;
            read(&stranger).await.map(|row| [row; 3])
        });
        derived.await.unwrap();
        assert!(app.has_rights(key).await);
    }
    let [plain, deriving] = &untracked_reads(&rig)[..] else { panic!("{:?}", rig.events) };
    assert!(plain.contains(":user` reads") && plain.contains("`get_or_derive`"), "{plain}");
    assert!(
        deriving.contains(":stranger`") && deriving.contains("`Builder::source`"),
        "{deriving}"
    );
}

pub(super) async fn loaders_that_take_turns_on_a_thread_are_not_confused(rig: Rig) {
    let app = rig.app().await;
    let gate = Gate::default();
    let derive = async |user| {
        let derived = app.rights.get_or_derive(user, async |_| {
            gate.hold(async {}).await;
            Ok::<_, Infallible>([rig.db.read(&app.users, user).await; 3])
        });
        derived.await
    };
    let meanwhile = async {
        gate.reached().await;
        gate.reached().await;
        rig.db.read(&app.users, "outside").await;
        gate.open();
    };
    let _ = join(join(derive("ada"), derive("bob")), meanwhile).await;
    app.users.invalidate_many(&["outside", "ada"]).await.unwrap();
    assert_eq!([app.has_rights("ada").await, app.has_rights("bob").await], [false, true]);
}

pub(super) async fn a_loader_that_panics_or_is_cancelled_leaves_nothing_behind(rig: Rig) {
    let cache = rig.cache().await;
    let panics = async || -> Result<u32, Infallible> { resume_unwind(Box::new(())) };
    assert!(AssertUnwindSafe(cache.get_or_load("k", panics)).catch_unwind().await.is_err());
    let gate = Gate::default();
    tokio::select! {
        _ = cache.get_or_load("k", || gate.hold(rig.db.load())) => unreachable!(),
        () = gate.reached() => {}
    }
    rig.db.read(&cache, "other").await;
    assert_eq!(untracked_reads(&rig), [""; 0]);
}

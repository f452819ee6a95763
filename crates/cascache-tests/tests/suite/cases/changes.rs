//! Writes that span caches.

use std::convert::Infallible;

use cascache::{Changes, ErrorKind, WriteError};

use crate::app::App;
use crate::rig::Rig;

fn changes(app: &App) -> Changes {
    let mut changes = Changes::new();
    changes.add(&app.users, "ada");
    changes.add_many(&app.groups, &["admins", "admins"]);
    changes.add(&app.tags, "tenant");
    changes
}

/// Whether the rights can be cached, and what they are.
async fn probe(app: &App) -> (bool, [u32; 3]) {
    let rights = app.rights("ada").await;
    (app.has_rights("ada").await, rights)
}

pub(super) async fn a_commit_holds_and_then_invalidates_the_keys_of_all_caches(rig: Rig) {
    let (reader, writer) = rig.apps().await;
    assert_eq!(probe(&reader).await, (true, [0; 3]));
    let commit = async || {
        rig.db.commit();
        assert_eq!(probe(&reader).await, (false, [1; 3]));
        Ok::<_, Infallible>(rig.db.commit())
    };
    assert_eq!(changes(&writer).commit(commit).await.unwrap(), 2);
    assert_eq!(probe(&reader).await, (true, [2; 3]));

    rig.db.commit();
    changes(&writer).invalidate().await.unwrap();
    assert_eq!(probe(&reader).await, (true, [3; 3]));
    assert!(Changes::new().commit(async || Ok::<_, Infallible>(())).await.is_ok());
}

pub(super) async fn only_a_write_of_unknown_outcome_keeps_its_holds(rig: Rig) {
    let (reader, writer) = rig.apps().await;
    let holds = changes(&writer).hold().await;
    assert!(holds.failure().is_none() && !probe(&reader).await.0);
    holds.rolled_back().await;
    assert!(probe(&reader).await.0);

    let failed = changes(&writer).commit(async || Err::<(), _>("timed out")).await;
    assert!(matches!(failed, Err(WriteError::Write("timed out"))) && !probe(&reader).await.0);
}

pub(super) async fn a_cache_that_fails_is_named_and_costs_the_others_nothing(rig: Rig) {
    let (reader, writer) = rig.apps().await;
    let closed = rig.build::<u32>(rig.named("closed")).await;
    closed.close().await.unwrap();
    let changes = || {
        let mut changes = Changes::new();
        changes.add(&closed, "k");
        changes.add_many(&writer.users, &["", "ada"]);
        changes
    };
    let in_doubt = [(closed.namespace(), "k"), (writer.users.namespace(), "")];
    let refused = changes().commit(async || Ok::<_, Infallible>(rig.db.commit())).await;
    assert!(
        matches!(refused, Err(WriteError::NotStarted(error)) if error.kind() == ErrorKind::Closed)
    );
    assert_eq!(probe(&reader).await, (true, [0; 3]));

    rig.db.commit();
    let error = changes().invalidate().await.unwrap_err();
    assert!(
        error.unconfirmed_changes().eq(in_doubt) && error.to_string().contains(closed.namespace())
    );
    assert_eq!(probe(&reader).await.1[0], 1);

    changes().hold().await.rolled_back().await;
    assert!(probe(&reader).await.0, "the holds that were placed are lifted");

    let holds = changes().hold().await;
    assert!(holds.failure().unwrap().unconfirmed_changes().eq(in_doubt));
    rig.db.commit();
    assert!(holds.committed().await.unwrap_err().unconfirmed_changes().eq(in_doubt));
    assert_eq!(probe(&reader).await, (true, [2, 0, 2]));
}

pub(super) async fn an_invalidation_that_is_dropped_unpolled_still_reaches_every_cache(rig: Rig) {
    let (reader, writer) = rig.apps().await;
    probe(&reader).await;
    rig.db.commit();
    drop(changes(&writer).invalidate());
    crate::rig::eventually(async || reader.rights("ada").await == [1; 3]).await;

    rig.db.commit();
    let unwinding = tokio::spawn(async move {
        let _unpolled = changes(&writer).invalidate();
        std::panic::resume_unwind(Box::new(()));
    });
    assert!(unwinding.await.is_err());
    crate::rig::eventually(async || reader.rights("ada").await == [2; 3]).await;
}

//! A derived near hit looks its sources up once, and then only asks whether they have been dropped.

use cascache::Cache;
use cascache_testkit::servers::Traffic;
use futures_util::FutureExt;

use super::Proxied;
use super::near::{keep_copy, local_copy, near};
use crate::rig::{Client, Rig, SECOND, eventually, for_each_client};

for_each_client!(
    a_confirmed_source_ends_with_an_invalidation_or_a_clear,
    a_confirmed_source_ends_with_its_lease,
    a_confirmed_source_ends_while_its_invalidation_is_pending,
    a_confirmed_source_ends_when_it_expires,
    a_confirmed_source_ends_when_its_cache_is_closed,
);

/// A page that is derived from a user. Only the users' node is behind the proxy.
struct Scene {
    rig: Rig,
    users: Proxied,
    pages: Cache<u32>,
}

impl Scene {
    async fn new(client: Client) -> Self {
        let rig = near(client);
        let users = Proxied::new(&rig).await;
        let pages = rig.build(rig.named("page").ttl(3_600 * SECOND).source(&users.cache)).await;
        let scene = Self { rig, users, pages };
        scene.confirm().await;
        scene
    }

    async fn confirm(&self) {
        let Self { rig, users, pages } = self;
        eventually(async || {
            let page = pages.get_or_derive("home", async |sources| {
                sources.get_or_load(&users.cache, "ada", || rig.db.load()).await
            });
            page.await.ok() == self.local_page()
        })
        .await;
    }

    fn local_page(&self) -> Option<u32> {
        local_copy(&self.pages, "home")
    }
}

async fn a_confirmed_source_ends_with_an_invalidation_or_a_clear(client: Client) {
    let scene = Scene::new(client).await;
    let writer = scene.rig.cache().await;
    writer.invalidate("ada").await.unwrap();
    assert_eq!(scene.local_page(), None);
    scene.confirm().await;
    writer.clear().await.unwrap();
    assert_eq!(scene.local_page(), None);
}

async fn a_confirmed_source_ends_with_its_lease(client: Client) {
    let scene = Scene::new(client).await;
    scene.users.proxy.set(Traffic::Silent);
    scene.rig.cache().await.invalidate("ada").await.unwrap();
    assert_eq!(scene.local_page(), None);
}

async fn a_confirmed_source_ends_while_its_invalidation_is_pending(client: Client) {
    let scene = Scene::new(client).await;
    scene.users.proxy.set(Traffic::Silent);
    assert!(scene.users.cache.invalidate("ada").now_or_never().is_none());
    assert_eq!(scene.local_page(), None);
}

async fn a_confirmed_source_ends_when_it_expires(client: Client) {
    let scene = Scene::new(client).await;
    scene.rig.advance(601 * SECOND);
    keep_copy(&scene.rig, &scene.users.cache, "proof of a lease").await;
    eventually(async || {
        let other =
            scene.pages.get_or_derive("proof of a lease", async |_| scene.rig.db.load().await);
        other.await.ok() == local_copy(&scene.pages, "proof of a lease")
    })
    .await;
    assert_eq!(scene.local_page(), None);
}

async fn a_confirmed_source_ends_when_its_cache_is_closed(client: Client) {
    let scene = Scene::new(client).await;
    let mut closing = Box::pin(scene.users.cache.close());
    assert!((&mut closing).now_or_never().is_none());
    assert_eq!(scene.local_page(), None);
}

//! Deploys that change what a derived value is built from.

use cascache::Cache;
use cascache::hooks::{EventKind, Reason};

use crate::rig::{Rig, Topology};

/// How one deploy declares `rights`, which reads `users`, which may be built from `rows`.
#[derive(Debug, Clone, Copy)]
enum Deploy {
    First,
    SecondSource,
    OwnSource,
    SchemaOfSource,
    SourceOfSource,
    SchemaOfSourceOfSource,
}

async fn rights_of(deploy: Deploy, rig: &Rig) -> Cache<u32> {
    let rows = match deploy {
        Deploy::SchemaOfSourceOfSource => rig.named("row").schema(1),
        _ => rig.named("row"),
    };
    let rows = rig.build::<u32>(rows).await;
    let users = match deploy {
        Deploy::SchemaOfSource => rig.named("user").schema(1),
        Deploy::SourceOfSource | Deploy::SchemaOfSourceOfSource => rig.named("user").source(&rows),
        _ => rig.named("user"),
    };
    let rights = rig.named("rights").source(&rig.build::<u32>(users).await);
    let rights = match deploy {
        Deploy::SecondSource => rights.source(&rows),
        Deploy::OwnSource => rights.source_self(),
        _ => rights,
    };
    rig.build(rights).await
}

async fn derive(rights: &Cache<u32>, rig: &Rig) -> u32 {
    rights.get_or_derive("ada", async |_| rig.db.load().await).await.unwrap()
}

pub(super) async fn a_value_of_another_declaration_is_a_miss(rig: Rig) {
    let deploys = [
        Deploy::First,
        Deploy::SecondSource,
        Deploy::OwnSource,
        Deploy::SchemaOfSource,
        Deploy::SourceOfSource,
        Deploy::SchemaOfSourceOfSource,
    ];
    for deploy in deploys {
        let row = rig.db.commit();
        assert_eq!(derive(&rights_of(deploy, &rig).await, &rig).await, row, "{deploy:?}");
    }
    let healed = rig.events.count(EventKind::Healed(Reason::OtherSchema));
    assert_eq!(healed, if rig.shares_values() { deploys.len() - 1 } else { 0 });
}

pub(super) async fn the_order_of_declaring_sources_does_not_count(rig: Rig) {
    let users = rig.build::<u32>(rig.named("user")).await;
    let groups = rig.build::<u32>(rig.named("group")).await;
    let first = rig.build(rig.builder().source(&users).source(&groups)).await;
    let second = rig.build(rig.builder().source(&groups).source(&users).source(&groups)).await;
    derive(&first, &rig).await;
    assert_eq!(second.get("ada").await.unwrap(), rig.shares_values().then_some(0u32));

    // The digest is a stored format.
    if matches!(rig.topology, Topology::Store) {
        let users = rig.build::<u32>(rig.builder_in("user").schema(2)).await;
        let rights = rig.build(rig.builder().source(&users).source_self()).await;
        derive(&rights, &rig).await;
        let script = "local digest = redis.call('GET', KEYS[1]):match('%z%z%z\\1d(........)')
            return (digest:gsub('.', function(byte) return ('%02x'):format(byte:byte()) end))";
        assert_eq!(rig.deployment.eval(script, &rig.record("ada")), "880d5a456eeaad63");
    }
}

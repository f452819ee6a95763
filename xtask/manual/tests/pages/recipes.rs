//! Each module holds one recipe, and its test.

use std::time::Duration;

use cascache::{Cache, MemoryStore};
use cascache_testkit::servers;
use sqlx::PgPool;

macro_rules! recipe {
    ($title:literal) => {
        include!(concat!(env!("OUT_DIR"), "/", $title, ".rs"));
    };
}

/// Users 1 and 2 are in team 1, and user 3 in team 2.
async fn database() -> (servers::Postgres, PgPool) {
    let server = servers::Postgres::start();
    server.run(include_str!(concat!(env!("OUT_DIR"), "/recipes.sql")));
    server.run(
        "INSERT INTO teams VALUES (1), (2);
         INSERT INTO users VALUES (1, 1, 'a@example.com'), (2, 1, 'b@example.com'), (3, 2, 'c@example.com')",
    );
    let pool = PgPool::connect(&server.url()).await.unwrap();
    (server, pool)
}

/// With limits that a busy machine will not reach.
async fn follow(server: &servers::Postgres) -> cascache::Postgres {
    let minute = Duration::from_secs(60);
    let builder = cascache::Postgres::builder(&server.url());
    builder.max_lag(minute).timeout(minute).sync_timeout(minute).connect().await.unwrap()
}

fn by_id<V: Clone + Send + Sync + 'static>() -> Cache<V, i64> {
    Cache::builder("test").build(MemoryStore::new(100)).unwrap().keyed()
}

async fn email_of(id: i64, database: impl sqlx::PgExecutor<'_>) -> sqlx::Result<Option<String>> {
    let query = sqlx::query_scalar("SELECT email FROM users WHERE id = $1");
    query.bind(id).fetch_optional(database).await
}

mod second_key {
    recipe!("A lookup by a second key");

    #[tokio::test]
    async fn a_changed_address_ends_the_old_key_and_the_new() {
        let (server, pool) = super::database().await;
        let postgres = super::follow(&server).await;
        let ids = ids(&postgres).unwrap();
        postgres.install().await.unwrap();
        postgres.sync().await.unwrap();
        let both = async || {
            let old = id_of(&ids, &pool, "A@example.com").await.unwrap();
            [old, id_of(&ids, &pool, "new@example.com").await.unwrap()]
        };
        assert_eq!([both().await, both().await], [[Some(1), None]; 2]);
        assert_eq!(ids.stats().hits, 2);

        server.run("UPDATE users SET email = 'new@example.com' WHERE id = 1");
        postgres.sync().await.unwrap();
        assert_eq!(both().await, [None, Some(1)]);
    }
}

mod lists {
    recipe!("Lists and counts");

    #[tokio::test]
    async fn a_move_ends_the_lists_and_counts_of_both_teams() {
        let (server, pool) = super::database().await;
        let postgres = super::follow(&server).await;
        let members = Members::new(&postgres).unwrap();
        postgres.install().await.unwrap();
        postgres.sync().await.unwrap();
        let team = async |id| {
            (members.count(&pool, id).await.unwrap(), members.page(&pool, id, 0).await.unwrap())
        };
        for _ in 0..2 {
            assert_eq!([team(1).await, team(2).await], [(2, vec![1, 2]), (1, vec![3])]);
        }
        assert_eq!([members.counts.stats().hits, members.pages.stats().hits], [2, 2]);

        server.run("UPDATE users SET team_id = 2 WHERE id = 1");
        postgres.sync().await.unwrap();
        assert_eq!([team(1).await, team(2).await], [(1, vec![2]), (2, vec![1, 3])]);
    }
}

mod cascades {
    recipe!("Cascades without following");

    #[tokio::test]
    async fn the_users_of_a_deleted_team_end() {
        let (_server, pool) = super::database().await;
        let emails = super::by_id();
        for id in 1..=3 {
            emails.get_or_load(&id, || super::email_of(id, &pool)).await.unwrap();
        }
        delete_team(&emails, &pool, 1).await.unwrap();
        let left = emails.get_many(&[1, 2, 3]).await.unwrap().found;
        assert_eq!(Vec::from_iter(left.into_keys()), [3]);
        assert_eq!(super::email_of(1, &pool).await.unwrap(), None);
    }
}

mod transactions {
    recipe!("Reads inside a transaction");

    #[tokio::test]
    async fn an_older_snapshot_is_cached_by_a_loader_and_not_by_the_recipe() {
        let (server, pool) = super::database().await;
        let emails = super::by_id();
        let mut tx = pool.begin_with("BEGIN ISOLATION LEVEL REPEATABLE READ").await.unwrap();
        let old = super::email_of(1, &mut *tx).await.unwrap();
        server.run("UPDATE users SET email = 'new@example.com' WHERE id = 1");
        emails.invalidate(&1).await.unwrap();

        assert_eq!(email(&emails, &mut tx, 1).await.unwrap(), old);
        assert_eq!(emails.get(&1).await.unwrap(), None);

        emails.get_or_load(&1, || super::email_of(1, &mut *tx)).await.unwrap();
        assert_eq!(emails.get(&1).await.unwrap(), Some(old));
    }
}

mod replicas {
    use crate::program::eventually;

    recipe!("Read replicas");

    #[tokio::test]
    async fn a_replica_is_read_only_when_it_has_caught_up() {
        let (server, primary) = super::database().await;
        let standby = server.standby();
        let replica = PgPool::connect(&standby.url()).await.unwrap();
        let counts = super::by_id();
        standby.run_as_admin("SELECT pg_wal_replay_pause()");
        eventually(|| standby.run_as_admin("SELECT pg_get_wal_replay_pause_state()") == "paused");
        server.run("DELETE FROM users WHERE id = 1");
        assert_eq!(standby.run("SELECT count(*) FROM users WHERE team_id = 1"), "2");
        assert_eq!(count(&counts, &primary, &replica, 1).await.unwrap(), 1);

        standby.run_as_admin("SELECT pg_wal_replay_resume()");
        let has_been_asked =
            "SELECT count(*) FROM pg_stat_activity WHERE query LIKE '%team_id = $1'";
        for attempt in 0.. {
            assert!(attempt < 500, "the replica was never read");
            counts.clear().await.unwrap();
            assert_eq!(count(&counts, &primary, &replica, 1).await.unwrap(), 1);
            if standby.run(has_been_asked) != "0" {
                break;
            }
        }
    }
}

mod pool {
    use cascache::{Cache, Redis, codec::Json};
    use cascache_testkit::servers::Server;
    use tokio::task::JoinSet;
    use tokio::time::timeout;

    recipe!("Protecting the pool while the cache is down");

    #[tokio::test]
    async fn excess_reads_fail_and_a_write_goes_through() {
        let (server, pool) = super::database().await;
        let redis_server = Server::start();
        let redis = Redis::connect(&redis_server.url()).await.unwrap();
        let emails = Cache::builder("email").build(redis.store(Json)).unwrap().keyed();
        let loaders = pool_for_loaders(&server.url()).unwrap();
        redis_server.kill();

        // The loads that get a connection keep it until the lock is gone.
        let mut lock = pool.begin().await.unwrap();
        sqlx::query("LOCK users").execute(&mut *lock).await.unwrap();
        let mut reads = JoinSet::new();
        for id in 0..50 {
            let (emails, loaders) = (emails.clone(), loaders.clone());
            reads.spawn(
                async move { emails.get_or_load(&id, || super::email_of(id, &loaders)).await },
            );
        }
        for _ in 4..50 {
            let next = timeout(Duration::from_secs(60), reads.join_next());
            let read = next.await.expect("only four reads have a connection").unwrap().unwrap();
            assert!(matches!(read, Err(sqlx::Error::PoolTimedOut)), "{read:?}");
        }
        sqlx::query("INSERT INTO teams VALUES (3)").execute(&pool).await.unwrap();
    }
}

mod metrics {
    recipe!("Metrics");

    #[tokio::test]
    async fn a_scrape_has_the_hits_and_the_loads() {
        let (stock, exporter) = start().unwrap();
        for _ in 0..3 {
            stock.get_or_load("tea", async || anyhow::Ok(7)).await.unwrap();
        }
        let text = scrape(&stock, &exporter);
        assert!(text.contains(r#"cascache_hits_total{namespace="stock"} 2"#), "{text}");
        assert!(text.contains("cascache_load_seconds_count"), "{text}");
    }
}

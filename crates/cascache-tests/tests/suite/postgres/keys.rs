//! The database spells a key exactly as `Key` does.

use cascache::{Cache, Key, MemoryStore};
use cascache_testkit::servers::Postgres;
use uuid::Uuid;

use super::{Process, Session, fill, patient};

const AWKWARD: [&str; 8] = ["a", "A", "a ", "a:b", r"a\:b", r"\", "ключ🔑\n", "'); --$$"];

async fn is_cached<K: Key + ?Sized>(cache: &Cache<u32, K>, key: &K) -> bool {
    cache.get(key).await.unwrap().is_some()
}

#[tokio::test]
async fn every_type_and_every_tuple_is_spelled_alike() {
    let server = Postgres::start();
    server.run(
        "CREATE DOMAIN number AS smallint; CREATE DOMAIN seat_number AS number;
         CREATE TABLE seats (hall text, number seat_number, booking uuid, label varchar(20))",
    );
    let postgres = patient(&server.url()).connect().await.unwrap();
    let keyed_by = |columns: &[&str]| {
        let table = postgres.table("seats").key(columns.iter().copied());
        Cache::builder(columns.join(",")).follows(table).build(MemoryStore::new(100)).unwrap()
    };
    let halls = keyed_by(&["hall"]);
    let bookings = keyed_by(&["booking"]).keyed::<Uuid>();
    let seats = keyed_by(&["hall", "number", "label"]).keyed::<(&str, i16, &str)>();
    postgres.install().await.unwrap();
    let session = Session::open(&server.url()).await;

    for (at, text) in AWKWARD.into_iter().enumerate() {
        let other = AWKWARD[(at + 1) % AWKWARD.len()];
        let booking = Uuid::from_u128(0xAB << 120 | at as u128);
        fill(&halls, text).await;
        fill(&halls, other).await;
        fill(&bookings, &booking).await;
        fill(&seats, &(text, -7, other)).await;
        fill(&seats, &(other, -7, text)).await;

        let insert = "INSERT INTO seats VALUES ($1, -7, upper($2::text)::uuid, $3)";
        session.0.execute(insert, &[&text, &booking.to_string(), &other]).await.unwrap();
        postgres.sync().await.unwrap();
        let found = [
            is_cached(&halls, text).await,
            is_cached(&bookings, &booking).await,
            is_cached(&seats, &(text, -7, other)).await,
            is_cached(&halls, other).await,
            is_cached(&seats, &(other, -7, text)).await,
        ];
        assert_eq!(found, [false, false, false, true, true], "{text}");
    }
}

#[tokio::test]
async fn a_key_that_no_cache_would_accept_is_skipped() {
    let server = Postgres::start();
    server.run("CREATE TABLE items (id text)");
    let process = Process::of_items(patient(&server.url())).await;
    let insert =
        "INSERT INTO items VALUES (NULL), (''), (repeat('x', 70000)), (repeat('x', 999999)), ('3')";
    assert_eq!(process.ended_by(async || server.run(insert)).await, [3]);
    assert_eq!(process.cache.stats().errors, 0);
}

#[tokio::test]
async fn names_are_data() {
    let server = Postgres::start();
    server.run(r#"CREATE SCHEMA "My ""App"; CREATE TABLE "My ""App"."$cascache$ 'T'.%s" ("I'd $$ \" int, "%I" int)"#);
    server.run("ALTER DATABASE postgres SET standard_conforming_strings = off");
    let postgres = patient(&server.url()).connect().await.unwrap();
    let table = || postgres.table(r#""My ""App"."$cascache$ 'T'.%s""#);
    let namespace = format!("'); DROP TABLE x; --$$ $cascache$ \\ %L\n🔑{}", "long".repeat(2_000));
    let by_column = Cache::builder(&namespace).follows(table().key([r"I'd $$ \"]).ignore(["%I"]));
    let by_column = by_column.build(MemoryStore::new(10)).unwrap();
    let constant = Cache::builder("all").follows(table().constant_key(r"it's \ $$"));
    let constant = constant.build(MemoryStore::new(10)).unwrap();
    postgres.install().await.unwrap();

    fill(&by_column, "1").await;
    fill(&by_column, "2").await;
    fill(&constant, r"it's \ $$").await;
    server.run(r#"INSERT INTO "My ""App"."$cascache$ 'T'.%s" VALUES (1)"#);
    postgres.sync().await.unwrap();
    assert_eq!(by_column.get_many(&["1", "2"]).await.unwrap().missing, ["1"]);
    assert!(!is_cached(&constant, r"it's \ $$").await);
}

#[tokio::test]
async fn a_key_that_is_no_unicode_ends_every_key() {
    let server = Postgres::start();
    server.run_as_admin("CREATE DATABASE old OWNER app ENCODING SQL_ASCII TEMPLATE template0");
    let url = server.url().replace("/postgres", "/old");
    server.try_run(&url, "CREATE TABLE items (id text)").unwrap();
    let process = Process::of_items(patient(&url)).await;
    let insert = async || server.try_run(&url, r"INSERT INTO items VALUES (E'\xe9')").unwrap();
    assert_eq!(process.ended_by(insert).await, super::ALL);
}

//! Every public type.
//!
//! Name it in `all`, or in `shareable` if that is as much as compiles. A generic type is checked with
//! the weakest bounds under which it has each trait.

use std::panic::{RefUnwindSafe, UnwindSafe};

use cascache_state::Number;

fn all<T: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe>() {}

/// Most types that hold a trait object are not unwind safe.
fn shareable<T: Send + Sync + Unpin>() {}

fn codecs() {
    all::<cascache_codecs::Cbor>();
    all::<cascache_codecs::Json>();
    all::<cascache_codecs::MessagePack>();
    all::<cascache_codecs::Protobuf>();
    all::<cascache_codecs::Raw>();
    all::<cascache_codecs::Utf8>();
}

fn core() {
    all::<cascache_core::BatchEntries>();
    all::<cascache_core::BatchOutcome>();
    shareable::<cascache_core::Changes>();
    shareable::<cascache_core::Error>();
    all::<cascache_core::ErrorKind>();
    shareable::<cascache_core::Holds>();
    all::<cascache_core::KeyText>();
    all::<cascache_core::LocalGenStore>();
    all::<cascache_core::SeedOnHit>();
    all::<cascache_core::SeedOnWrite>();
    shareable::<cascache_core::Sources>();
    all::<cascache_core::Stats>();
    all::<cascache_core::Verdict>();
    all::<cascache_core::Version>();
    all::<cascache_core::WriteOutcome>();
    all::<cascache_core::backend::AddOutcome>();
    all::<cascache_core::backend::CostInput<'_>>();
    all::<cascache_core::backend::Entry>();
    all::<cascache_core::backend::EntryKind>();
    all::<cascache_core::backend::Intent>();
    all::<cascache_core::backend::Revocation<'_>>();
    shareable::<cascache_core::backend::Scope>();
    all::<cascache_core::backend::SetOutcome>();
    all::<cascache_core::backend::Token>();
    all::<cascache_core::backend::Ttl>();
    all::<cascache_core::backend::VersionState>();
    all::<cascache_core::hooks::Buffered>();
    shareable::<cascache_core::hooks::Event<'_>>();
    all::<cascache_core::hooks::EventKind>();
    all::<cascache_core::hooks::Reason>();
}

fn postgres() {
    shareable::<cascache_postgres::Postgres>();
    shareable::<cascache_postgres::PostgresBuilder>();
    shareable::<cascache_postgres::Table>();
}

fn quickcache() {
    shareable::<cascache_quickcache::QuickCacheProvider>();
}

fn redis() {
    all::<cascache_redis::Credentials>();
    shareable::<cascache_redis::Redis>();
    shareable::<cascache_redis::RedisBuilder>();
    shareable::<cascache_redis::RedisProvider>();
    shareable::<cascache_redis::RedisRecords>();
    all::<cascache_redis::client::Channels>();
    all::<cascache_redis::client::Command>();
    all::<cascache_redis::client::Reply>();
    all::<cascache_redis::client::Server>();
    shareable::<cascache_redis::client::fred_v10::Fred>();
    shareable::<cascache_redis::client::fred_v10::FredConnection>();
    all::<cascache_redis::client::redis_v1::RedisRs>();
    all::<cascache_redis::client::redis_v1::RedisRsConnection>();
}

fn state() {
    all::<cascache_state::Added>();
    all::<cascache_state::Admission>();
    shareable::<cascache_state::Backing>();
    all::<cascache_state::Eviction>();
    all::<cascache_state::Expiry>();
    shareable::<cascache_state::MemberSets>();
    all::<cascache_state::Mode>();
    shareable::<cascache_state::Options>();
    shareable::<cascache_state::RedisMemberSets>();
}

fn telemetry() {
    all::<cascache_telemetry::MetricsHooks>();
    all::<cascache_telemetry::TracingHooks>();
}

fn testkit() {
    all::<cascache_testkit::EventLog>();
    all::<cascache_testkit::History>();
    all::<cascache_testkit::TestClock>();
    all::<cascache_testkit::servers::Cluster>();
    all::<cascache_testkit::servers::Proxy>();
    all::<cascache_testkit::servers::Sentinel>();
    all::<cascache_testkit::servers::Server>();
    all::<cascache_testkit::servers::Traffic>();
}

fn wire() {
    all::<cascache_wire::Batch<'_>>();
    all::<cascache_wire::Error>();
    all::<cascache_wire::Member<'_>>();
    all::<cascache_wire::Single<'_>>();
}

fn whatever_the_value<V, N: Number>() {
    shareable::<cascache_core::Builder<V>>();
    shareable::<cascache_quickcache::MemoryStore<V>>();
    shareable::<cascache_state::RedisCounters<N>>();
}

fn if_the_value_is_send<V: Send, K: ?Sized>() {
    shareable::<cascache_core::Cache<V, K>>();
}

fn if_the_value_is_send_and_sync<V: Send + Sync>() {
    shareable::<cascache_state::Counters<V>>();
    shareable::<cascache_state::Values<V>>();
}

fn if_the_value_is_also_static<V: Send + Sync + 'static>() {
    shareable::<cascache_state::RedisValues<V>>();
}

fn if_the_borrowed_value_allows<T: Sync + RefUnwindSafe + ?Sized>() {
    all::<cascache_core::backend::Fill<'_, T>>();
}

/// For each of these traits, the types have it whenever `T` and `K` do, whatever else those lack.
macro_rules! inherit {
    ($($Trait:ident),+ => $types:tt) => {
        $(const _: () = {
            fn has<T: $Trait>() {}
            fn check<T: $Trait, K: $Trait + Eq + std::hash::Hash, Any>(_: (T, K, Any)) $types
        };)+
    };
}

inherit!(Send, Sync, Unpin, UnwindSafe, RefUnwindSafe => {
    has::<cascache_codecs::Compressed<T>>();
    has::<cascache_codecs::SizeLimit<T>>();
    has::<cascache_core::Lookup<T, K>>();
    has::<cascache_core::backend::Hit<T>>();
});

inherit!(Send, Sync, Unpin => {
    has::<cascache_core::Colocated<T>>();
    has::<cascache_core::Composed<T>>();
    has::<cascache_core::WriteError<T, K>>();
    has::<cascache_core::WriteReport<T>>();
    has::<cascache_core::backend::Found<T>>();
    has::<cascache_redis::Near<T>>();
    has::<cascache_redis::WeightedNear<T, Any>>();
});

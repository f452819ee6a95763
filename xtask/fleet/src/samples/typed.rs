//! A sample under a typed key. A release without typed keys knows it by its text.

use std::convert::Infallible;

use anyhow::{Result, ensure};
use cascache::codec::Json;
use cascache::{Cache, Redis};

use super::{Value, value};

const TEXT: &str = r"-7:a\:b\\:00000000-0000-0000-0000-0000000000ab";

pub(super) async fn store(redis: &Redis) -> Result<()> {
    cache(redis)?.get_or_load(key(), async || Ok::<_, Infallible>(value(TEXT))).await?;
    Ok(())
}

pub(super) async fn open(redis: &Redis) -> Result<()> {
    ensure!(cache(redis)?.get(key()).await? == Some(value(TEXT)), "the typed key is lost");
    Ok(())
}

fn by_text(redis: &Redis) -> Result<Cache<Value>> {
    Ok(Cache::builder("typed").build(redis.store(Json))?)
}

cfg_select! {
    feature = "derived" => {
        type Key = (i64, &'static str, uuid::Uuid);

        fn key() -> &'static Key {
            &const { (-7, r"a:b\", uuid::Uuid::from_u128(0xAB)) }
        }

        fn cache(redis: &Redis) -> Result<Cache<Value, Key>> {
            Ok(by_text(redis)?.keyed())
        }
    }
    _ => {
        use by_text as cache;

        fn key() -> &'static str {
            TEXT
        }
    }
}

//! A provider of one's own, which passes the testkit and then carries a cache.

use std::collections::BTreeMap;
use std::sync::Mutex;

use cascache::backend::{BoxFuture, Entry, SetOutcome};
use cascache::codec::Json;
use cascache::{Bytes, Cache, Composed, Error, Provider};

const CAPACITY: usize = 1_000;

/// Keeps entries until it is full, and then refuses new ones. It ignores TTLs, as a provider may.
#[derive(Default)]
struct Drawer(Mutex<BTreeMap<String, Bytes>>);

impl Provider for Drawer {
    fn get<'a>(&'a self, key: &'a str) -> BoxFuture<'a, Result<Option<Bytes>, Error>> {
        Box::pin(async move { Ok(self.0.lock().unwrap().get(key).cloned()) })
    }

    fn set<'a>(&'a self, key: &'a str, entry: Entry) -> BoxFuture<'a, Result<SetOutcome, Error>> {
        Box::pin(async move {
            let mut entries = self.0.lock().unwrap();
            if entries.len() == CAPACITY && !entries.contains_key(key) {
                return Ok(SetOutcome::Rejected);
            }
            entries.insert(key.to_owned(), entry.bytes);
            Ok(SetOutcome::Stored)
        })
    }

    fn delete<'a>(&'a self, key: &'a str) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async move {
            self.0.lock().unwrap().remove(key);
            Ok(())
        })
    }
}

#[cfg_attr(test, test)]
fn main() -> Result<(), Error> {
    futures_executor::block_on(async {
        cascache_testkit::conformance::provider(&Drawer::default()).await;
        println!("The provider conforms.");

        let prices = Cache::builder("price").build(Composed::new(Drawer::default(), Json))?;
        prices.get_or_load("tea", || async { Ok::<_, Error>(3) }).await?;
        assert_eq!(prices.get("tea").await?, Some(3));
        println!("A cache on it: {:?}", prices.stats());
        Ok(())
    })
}

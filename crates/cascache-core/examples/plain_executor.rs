//! The core alone: no runtime, no other cascache crate, and an executor of a few lines.

use std::pin::pin;
use std::sync::Mutex;
use std::task::{Context, Poll, Waker};

use cascache_core::backend::{BoxFuture, Entry, SetOutcome};
use cascache_core::{Bytes, Cache, Codec, Composed, Error, ErrorKind, Provider};

/// Enough for futures that never wait. Any real executor does as well.
fn run<F: Future>(future: F) -> F::Output {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => output,
        Poll::Pending => unreachable!("nothing in this program waits"),
    }
}

/// The smallest provider: it remembers the last entry.
#[derive(Default)]
struct LastEntry(Mutex<Option<(String, Bytes)>>);

impl Provider for LastEntry {
    fn get<'a>(&'a self, key: &'a str) -> BoxFuture<'a, Result<Option<Bytes>, Error>> {
        let last = self.0.lock().unwrap().clone();
        Box::pin(async move { Ok(last.filter(|(name, _)| name == key).map(|(_, bytes)| bytes)) })
    }

    fn set<'a>(&'a self, key: &'a str, entry: Entry) -> BoxFuture<'a, Result<SetOutcome, Error>> {
        *self.0.lock().unwrap() = Some((key.to_owned(), entry.bytes));
        Box::pin(async { Ok(SetOutcome::Stored) })
    }

    fn delete<'a>(&'a self, key: &'a str) -> BoxFuture<'a, Result<(), Error>> {
        self.0.lock().unwrap().take_if(|(name, _)| name == key);
        Box::pin(async { Ok(()) })
    }
}

struct OneByte;

impl Codec<u8> for OneByte {
    fn encode(&self, value: &u8) -> Result<Vec<u8>, Error> {
        Ok(vec![*value])
    }

    fn decode(&self, bytes: Bytes) -> Result<u8, Error> {
        if let [value] = bytes[..] {
            Ok(value)
        } else {
            Err(Error::new(ErrorKind::Codec, "not one byte"))
        }
    }
}

#[cfg_attr(test, test)]
fn main() -> Result<(), Error> {
    let levels = Cache::builder("level").build(Composed::new(LastEntry::default(), OneByte))?;
    run(async {
        levels.get_or_load("tank", || async { Ok::<_, Error>(80) }).await?;
        let cached = levels.get("tank").await?;
        levels.invalidate("tank").await?;
        let invalidated = levels.get("tank").await?;
        println!("cached: {cached:?}, after invalidating: {invalidated:?}");
        assert_eq!((cached, invalidated), (Some(80), None));
        Ok(())
    })
}

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use cascache_core::Error;

use super::engine::Engine;
use super::kind::Kind;
use super::{Backing, worker};
use crate::Options;
use crate::table::Upkeep;

/// The users' share of an engine. When the last goes, the worker writes out the queue and ends.
pub(super) struct Handle<K: Kind>(Arc<Engine<K>>);

impl<K: Kind> Handle<K> {
    pub(super) fn start(
        kind: K,
        backing: Backing,
        options: Options,
        upkeep: Upkeep<K::State>,
    ) -> Result<Arc<Self>, Error> {
        let engine = Arc::new(Engine::new(kind, backing, options, upkeep)?);
        engine.refuses_writes.store(engine.transport.is_closed(), SeqCst);
        engine.transport.drain_on_close(Arc::downgrade(&engine) as _);
        engine.transport.spawn(worker::run(Arc::clone(&engine)));
        Ok(Arc::new(Self(engine)))
    }
}

impl<K: Kind> Deref for Handle<K> {
    type Target = Engine<K>;

    fn deref(&self) -> &Engine<K> {
        &self.0
    }
}

impl<K: Kind> Drop for Handle<K> {
    fn drop(&mut self) {
        self.begin_closing();
    }
}

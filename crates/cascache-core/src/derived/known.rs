//! Which sources the derived values had when this process last saw them.
//!
//! With that, a lookup can check the sources while it fetches the value, and not after. It is only a
//! guess, which counts if the value turns out to have exactly this list.

use std::collections::HashMap;

use smol_str::SmolStr;

use crate::Bytes;
use crate::sync::Sharded;

const SHARDS: usize = if cfg!(test) { 1 } else { 16 };
/// A shard that would grow past this starts afresh. That makes 8 MiB for a cache.
const BYTES_PER_SHARD: usize = 512 << 10;
/// What an entry takes besides its key and its list.
const BYTES_PER_ENTRY: usize = 96;

pub(crate) struct KnownSources(Sharded<Lists>);

#[derive(Default)]
struct Lists {
    /// The metadata of each key's value.
    by_key: HashMap<SmolStr, Bytes, foldhash::fast::RandomState>,
    bytes: usize,
}

impl KnownSources {
    pub(crate) fn new() -> Self {
        Self(Sharded::new(SHARDS, Lists::default))
    }

    pub(crate) fn recall(&self, key: &str) -> Option<Bytes> {
        self.0.read(key).by_key.get(key).cloned()
    }

    pub(crate) fn remember(&self, key: &str, metadata: &[u8]) {
        let mut lists = self.0.write(key);
        lists.remove(key);
        let size = size_of_entry(key, metadata);
        if size > BYTES_PER_SHARD / 4 {
            return;
        }
        if lists.bytes + size > BYTES_PER_SHARD {
            *lists = Lists::default();
        }
        lists.bytes += size;
        // A copy, since the original may be part of a socket's buffer.
        lists.by_key.insert(key.into(), Bytes::copy_from_slice(metadata));
    }

    pub(crate) fn forget(&self, key: &str) {
        self.0.write(key).remove(key);
    }
}

impl Lists {
    fn remove(&mut self, key: &str) {
        if let Some(metadata) = self.by_key.remove(key) {
            self.bytes -= size_of_entry(key, &metadata);
        }
    }
}

fn size_of_entry(key: &str, metadata: &[u8]) -> usize {
    BYTES_PER_ENTRY + key.len() + metadata.len()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_keeps_the_latest_within_its_bound() {
        let play = || {
            let known = KnownSources::new();
            for key in (0..500).map(|number| number.to_string()) {
                known.remember(&key, &[0; 4_000]);
                assert!(known.recall(&key).is_some());
            }
            assert!(known.0.read("").by_key.len() <= BYTES_PER_SHARD / 4_000);
        };
        // The locks are shuttle's here.
        shuttle::check_random(play, 1);
    }
}

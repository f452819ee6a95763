//! The keys of a map, which can be looked up by their text or by its digest alone.
//!
//! The queue of deadlines holds digests. If it held the texts, those of removed entries would stay
//! allocated, and the live ones would spread out over the heap and slow every hit.

use std::hash::{BuildHasher, Hash, Hasher};

use foldhash::fast::RandomState;
use quick_cache::Equivalent;
use smol_str::SmolStr;

/// A short key lies in its entry, which spares a hit one visit to memory.
#[derive(PartialEq, Eq)]
pub(crate) struct Key(pub(crate) SmolStr);

/// A [`Key`] that borrows its text.
pub(crate) struct KeyRef<'a>(pub(crate) &'a str);

/// The hash of a key. If two keys share one, an expired entry may just be freed later.
#[derive(Clone, Copy)]
pub(crate) struct Digest(u64);

/// The key that has this digest.
pub(crate) struct ByDigest<'a>(pub(crate) Digest, pub(crate) &'a Digester);

/// Hashes a text to its digest, and a digest to itself.
#[derive(Clone, Default)]
pub(crate) struct Digester {
    seed: RandomState,
    hash: u64,
}

impl Digester {
    pub(crate) fn digest(&self, text: &str) -> Digest {
        Digest(self.hash_one(KeyRef(text)))
    }
}

impl BuildHasher for Digester {
    type Hasher = Self;

    #[inline]
    fn build_hasher(&self) -> Self {
        self.clone()
    }
}

impl Hasher for Digester {
    #[inline]
    fn write(&mut self, text: &[u8]) {
        let mut hasher = self.seed.build_hasher();
        hasher.write(text);
        self.hash = hasher.finish();
    }

    fn write_u64(&mut self, digest: u64) {
        self.hash = digest;
    }

    #[inline]
    fn finish(&self) -> u64 {
        self.hash
    }
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        KeyRef(&self.0).hash(hasher);
    }
}

impl Hash for KeyRef<'_> {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write(self.0.as_bytes());
    }
}

impl Hash for ByDigest<'_> {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write_u64(self.0.0);
    }
}

impl Equivalent<Key> for KeyRef<'_> {
    #[inline]
    fn equivalent(&self, key: &Key) -> bool {
        self.0 == key.0.as_str()
    }
}

impl Equivalent<Key> for ByDigest<'_> {
    fn equivalent(&self, key: &Key) -> bool {
        self.0.0 == self.1.digest(&key.0).0
    }
}

//! The keys of a map, which can be looked up by their text or by its digest alone.
//!
//! The queue of deadlines holds digests. If it held the texts, those of removed entries would stay
//! allocated, and the live ones would spread out over the heap and slow every hit.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use quick_cache::Equivalent;

/// A hash with a random seed. If two keys share one, an expired entry may just be freed later.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Digest(pub(crate) u64);

#[derive(PartialEq, Eq)]
pub(crate) struct Key {
    pub(crate) digest: Digest,
    pub(crate) text: Arc<str>,
}

/// A [`Key`] that borrows its text.
pub(crate) struct Text<'a> {
    pub(crate) digest: Digest,
    pub(crate) text: &'a str,
}

impl From<Text<'_>> for Key {
    fn from(Text { digest, text }: Text<'_>) -> Self {
        Self { digest, text: text.into() }
    }
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.digest.hash(hasher);
    }
}

impl Hash for Text<'_> {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.digest.hash(hasher);
    }
}

impl Equivalent<Key> for Text<'_> {
    #[inline]
    fn equivalent(&self, key: &Key) -> bool {
        self.text == &*key.text
    }
}

impl Equivalent<Key> for Digest {
    fn equivalent(&self, key: &Key) -> bool {
        *self == key.digest
    }
}

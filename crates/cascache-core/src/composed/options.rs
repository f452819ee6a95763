use std::time::Duration;

/// Options for batch entries: a [`Composed`](crate::Composed) store then keeps the values of a
/// many-key write as one entry, which a read of the same set fetches in one get.
///
/// Every member is still checked against its own version. One stale member ends the entry, and the
/// read falls back to single entries. They pay when the same sets are read again and again from a
/// provider whose gets are dear and that has no multi-get.
///
/// ```
/// use std::time::Duration;
/// use cascache::{BatchEntries, SeedOnHit};
///
/// let options = BatchEntries::new().ttl(Duration::from_secs(60)).seed_on_hit(SeedOnHit::IfMissing);
/// ```
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct BatchEntries {
    pub(super) ttl: Option<Duration>,
    pub(super) seed_on_write: SeedOnWrite,
    pub(super) seed_on_hit: SeedOnHit,
}

impl BatchEntries {
    /// The default options.
    pub fn new() -> Self {
        Self::default()
    }

    /// What a batch entry uses in place of the cache's default TTL. It never outlasts a TTL that
    /// the caller or a value chose for one of its members.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl: Some(ttl), ..self }
    }

    /// Whether a batch write also stores its members singly, with the caller's TTL.
    pub fn seed_on_write(self, seed_on_write: SeedOnWrite) -> Self {
        Self { seed_on_write, ..self }
    }

    /// Whether a batch hit also stores its members singly, with the default TTL.
    pub fn seed_on_hit(self, seed_on_hit: SeedOnHit) -> Self {
        Self { seed_on_hit, ..self }
    }
}

/// How single entries are seeded after a batch write. Every choice is safe.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum SeedOnWrite {
    /// After checking each version once more.
    #[default]
    Checked,
    /// Without that check. A seed that is outdated by then can displace a newer entry: one miss.
    Fast,
    /// Not at all, so only a read of the same set hits.
    Off,
}

/// How single entries are seeded after a batch hit. Every choice is safe.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum SeedOnHit {
    /// Not at all.
    #[default]
    Off,
    /// Every member.
    All,
    /// The members that have no entry. The provider must have an [`Adder`](crate::Adder).
    IfMissing,
}

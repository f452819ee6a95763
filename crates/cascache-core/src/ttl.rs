use std::time::Duration;

/// A time to live that any backend can take: whole milliseconds, from 1 ms to ten years.
///
/// ```
/// use std::time::Duration;
/// use cascache::backend::Ttl;
///
/// assert_eq!(Ttl::new(Duration::ZERO).as_millis(), 1);
/// assert_eq!(Ttl::new(Duration::from_micros(1_001)).as_millis(), 2);
/// assert_eq!(Ttl::new(Duration::MAX).as_duration(), Duration::from_secs(3_650 * 86_400));
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ttl(u64);

impl Ttl {
    const MAX_MILLIS: u64 = 3_650 * 86_400_000;

    /// Rounds `duration` up and clamps it.
    pub fn new(duration: Duration) -> Self {
        let fraction = duration.subsec_nanos().div_ceil(1_000_000);
        let millis = duration.as_secs().saturating_mul(1_000).saturating_add(fraction.into());
        Self(millis.clamp(1, Self::MAX_MILLIS))
    }

    /// The TTL in milliseconds.
    pub fn as_millis(self) -> u64 {
        self.0
    }

    /// The TTL as a duration.
    pub fn as_duration(self) -> Duration {
        Duration::from_millis(self.0)
    }

    /// The TTL of a builder's `option`, where zero is more likely a mistake than a wish.
    #[doc(hidden)]
    pub fn from_option(option: &str, duration: Duration) -> Result<Self, crate::Error> {
        if duration.is_zero() {
            return Err(crate::Error::bad_option(option, "must be longer than zero"));
        }
        Ok(Self::new(duration))
    }
}

use std::time::Duration;

use cascache_core::Error;
use cascache_core::backend::Ttl;

/// What the builder's methods of the same names set.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Options {
    pub(crate) max_lag: Duration,
    pub(crate) timeout: Duration,
    pub(crate) connect_timeout: Duration,
    pub(crate) sync_timeout: Duration,
    pub(crate) log_retention: Duration,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            max_lag: Duration::from_secs(5),
            timeout: Duration::from_secs(2),
            connect_timeout: Duration::from_secs(5),
            sync_timeout: Duration::from_secs(10),
            log_retention: Duration::from_secs(120),
        }
    }
}

impl Options {
    pub(crate) fn checked(mut self) -> Result<Self, Error> {
        for (name, duration) in [
            ("timeout", &mut self.timeout),
            ("connect_timeout", &mut self.connect_timeout),
            ("sync_timeout", &mut self.sync_timeout),
            ("log_retention", &mut self.log_retention),
        ] {
            *duration = Ttl::from_option(name, *duration)?.as_duration();
        }
        Ok(self)
    }
}

use std::time::Duration;

use cascache_core::Error;
use cascache_core::backend::Ttl;

/// What the builder's methods of the same names set.
#[derive(Debug, Clone)]
pub(crate) struct Options {
    pub(crate) timeout: Duration,
    pub(crate) connect_timeout: Duration,
    pub(crate) close_timeout: Duration,
    pub(crate) max_queued_requests: usize,
    pub(crate) retry_capacity: usize,
    /// `None` to follow the times of loads.
    pub(crate) load_wait: Option<Duration>,
    pub(crate) max_load_time: Duration,
    pub(crate) stamps: Stamps,
}

/// Whether records of another server history are told apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stamps {
    Checked,
    Ignored,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(1),
            connect_timeout: Duration::from_secs(2),
            close_timeout: Duration::from_secs(5),
            max_queued_requests: 8_192,
            retry_capacity: 65_536,
            load_wait: None,
            max_load_time: Duration::from_secs(60),
            stamps: Stamps::Checked,
        }
    }
}

impl Options {
    pub(crate) fn checked(mut self) -> Result<Self, Error> {
        for (name, duration) in [
            ("timeout", &mut self.timeout),
            ("connect_timeout", &mut self.connect_timeout),
            ("close_timeout", &mut self.close_timeout),
            ("max_load_time", &mut self.max_load_time),
        ] {
            *duration = Ttl::from_option(name, *duration)?.as_duration();
        }
        if !(1..=1 << 24).contains(&self.max_queued_requests) {
            return Err(Error::bad_option("max_queued_requests", "must be from 1 to 16,777,216"));
        }
        Ok(self)
    }
}

//! What happens to connections, for `tracing`.

use cascache_core::Error;

use crate::config::Address;

#[cfg_attr(not(feature = "tracing"), expect(dead_code, reason = "only the log reads the errors"))]
pub(super) enum ConnectionEvent<'a> {
    ConnectionLost(&'a Error),
    ConnectionRegained,
    /// Calls now fail at once.
    BreakerOpened(&'a Error),
    BreakerClosed,
    /// The server at this address has taken over from another, or has restarted.
    PrimaryChanged,
    /// A live connection could not renew its credentials.
    LoginFailed(&'a Error),
}

#[cfg(feature = "tracing")]
pub(super) fn trace(server: &Address, change: ConnectionEvent<'_>) {
    use tracing::{info, warn};

    // They have no parent, since they are of the connection and not of one call.
    match change {
        ConnectionEvent::ConnectionLost(error) => {
            warn!(target: "cascache", parent: None, %server, %error, "connection_lost")
        }
        ConnectionEvent::ConnectionRegained => {
            info!(target: "cascache", parent: None, %server, "connection_regained")
        }
        ConnectionEvent::BreakerOpened(error) => {
            warn!(target: "cascache", parent: None, %server, %error, "breaker_opened")
        }
        ConnectionEvent::BreakerClosed => {
            info!(target: "cascache", parent: None, %server, "breaker_closed")
        }
        ConnectionEvent::PrimaryChanged => {
            warn!(target: "cascache", parent: None, %server, "primary_changed")
        }
        ConnectionEvent::LoginFailed(error) => {
            warn!(target: "cascache", parent: None, %server, %error, "login_failed")
        }
    }
}

#[cfg(not(feature = "tracing"))]
pub(super) fn trace(_server: &Address, _change: ConnectionEvent<'_>) {}

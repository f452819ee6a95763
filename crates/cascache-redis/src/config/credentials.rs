use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use cascache_core::Error;
use cascache_core::backend::BoxFuture;

/// What a connection logs in with, as the callback of
/// [`RedisBuilder::credentials`](crate::RedisBuilder::credentials) returns it.
#[derive(Clone)]
#[must_use]
pub struct Credentials {
    pub(crate) username: Option<String>,
    pub(crate) password: Option<String>,
    pub(crate) expires_in: Option<Duration>,
}

/// The user's callback.
#[derive(Clone)]
pub(crate) struct CredentialSource(
    pub(crate) Arc<dyn Fn() -> BoxFuture<'static, Result<Credentials, Error>> + Send + Sync>,
);

impl Credentials {
    /// A password or a token, for the user in the URL or else the default one.
    pub fn new(password: impl Into<String>) -> Self {
        Self::fixed(None, Some(password.into()))
    }

    /// Logs in as this ACL user.
    pub fn username(self, username: impl Into<String>) -> Self {
        Self { username: Some(username.into()), ..self }
    }

    /// How long they stay valid from now. Halfway through that, a connection asks for new ones and
    /// logs in again. Without this it never does.
    pub fn expires_in(self, time: Duration) -> Self {
        Self { expires_in: Some(time), ..self }
    }

    pub(crate) fn fixed(username: Option<String>, password: Option<String>) -> Self {
        Self { username, password, expires_in: None }
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").field("username", &self.username).finish_non_exhaustive()
    }
}

impl fmt::Debug for CredentialSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("CredentialSource")
    }
}

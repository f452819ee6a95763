use std::error::Error as StdError;
use std::fmt;
use std::sync::Arc;

pub(crate) type BoxError = Box<dyn StdError + Send + Sync>;

/// A failure of the cache. Its message names the cause, and never a key, a value or a password.
#[derive(Clone)]
pub struct Error(Arc<Details>);

#[derive(Clone)]
struct Details {
    kind: ErrorKind,
    message: String,
    source: Option<Arc<dyn StdError + Send + Sync>>,
    unconfirmed: Vec<String>,
    /// Empty, or the namespace of each key in `unconfirmed`.
    namespaces: Vec<String>,
}

/// The class of an [`Error`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// An option, a URL or a server's set-up is wrong. Trying again will not help.
    Config,
    /// A key is empty or too long.
    InvalidKey,
    /// An encoded value is over its size limit.
    ValueTooLarge,
    /// A value could not be encoded or decoded.
    Codec,
    /// The backend cannot be reached just now.
    Unavailable,
    /// The backend did not answer in time. The operation may still take effect.
    Timeout,
    /// The backend refused the credentials, or a command to this user.
    Denied,
    /// The backend answered with a failure.
    Backend,
    /// A counter would have left the range of its type.
    Overflow,
    /// A read guard failed.
    Guard,
    /// The cache or its connection has been closed.
    Closed,
}

impl Error {
    /// An error from a backend or codec of your own. Keep values and secrets out of `message`.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        let message = message.into();
        Self(Arc::new(Details {
            kind,
            message,
            source: None,
            unconfirmed: Vec::new(),
            namespaces: Vec::new(),
        }))
    }

    /// Attaches the underlying error, for [`source`](StdError::source).
    #[must_use]
    pub fn with_source(mut self, source: impl Into<Box<dyn StdError + Send + Sync>>) -> Self {
        Arc::make_mut(&mut self.0).source = Some(source.into().into());
        self
    }

    /// Names the keys whose invalidation this error leaves in doubt.
    #[must_use]
    pub fn with_unconfirmed_keys(mut self, keys: impl IntoIterator<Item: Into<String>>) -> Self {
        let details = Arc::make_mut(&mut self.0);
        details.unconfirmed = keys.into_iter().map(Into::into).collect();
        details.namespaces.clear();
        self
    }

    /// The class of the failure.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The keys that a failed invalidation, or `close`, could not confirm as invalidated.
    /// Other processes may still serve their old values.
    pub fn unconfirmed_keys(&self) -> &[String] {
        &self.0.unconfirmed
    }

    /// The namespace and the text of each key that [`Changes`](crate::Changes) could not hold, or could
    /// not confirm as invalidated.
    pub fn unconfirmed_changes(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0
            .namespaces
            .iter()
            .zip(&self.0.unconfirmed)
            .map(|(namespace, key)| (&**namespace, &**key))
    }

    /// One error for those of several caches, each with its namespace. It has the first one's kind.
    pub(crate) fn of_caches(errors: &[(&str, &Self)]) -> Option<Self> {
        let mut details = Details {
            unconfirmed: Vec::new(),
            namespaces: Vec::new(),
            ..Details::clone(&errors.first()?.1.0)
        };
        let messages: Vec<_> = errors
            .iter()
            .map(|(namespace, error)| format!("in `{namespace}`, {}", error.message()))
            .collect();
        details.message = messages.join("; ");
        for (namespace, error) in errors {
            details.unconfirmed.extend_from_slice(error.unconfirmed_keys());
            details.namespaces.resize(details.unconfirmed.len(), (*namespace).to_owned());
        }
        Some(Self(Arc::new(details)))
    }

    /// The message alone, to build another on.
    #[doc(hidden)]
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// The same error, with `context` before its message.
    #[doc(hidden)]
    #[must_use]
    pub fn context(mut self, context: impl fmt::Display) -> Self {
        Arc::make_mut(&mut self.0).message = format!("{context}: {}", self.0.message);
        self
    }

    pub(crate) fn closed() -> Self {
        Self::new(ErrorKind::Closed, "the cache has been closed")
    }

    /// The error of a frame that cannot be written, which is always for its size.
    #[doc(hidden)]
    pub fn of_frame(error: cascache_wire::Error) -> Self {
        Self::new(ErrorKind::ValueTooLarge, error.to_string())
    }

    /// The error of a bad option: `requirement` completes the sentence that `option` begins.
    #[doc(hidden)]
    pub fn bad_option(option: &str, requirement: &str) -> Self {
        Self::new(ErrorKind::Config, format!("the option `{option}` {requirement}"))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)?;
        match self.0.unconfirmed.len() {
            0 => Ok(()),
            count => write!(f, " (unconfirmed keys: {count})"),
        }
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {self}", self.0.kind)
    }
}

impl StdError for Error {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        self.0.source.as_deref().map(|source| source as _)
    }
}

use std::error::Error as StdError;
use std::fmt;

use crate::Error;

const NOT_STARTED: &str = "the write was not started";
const UNCONFIRMED: &str = "the write succeeded, but its invalidation is unconfirmed";

/// How far a failed [`write_with`](crate::Cache::write_with) or [`commit`](super::Changes::commit) got.
#[non_exhaustive]
pub enum WriteError<T, E> {
    /// The keys could not be held, so the write was never run.
    NotStarted(Error),
    /// The write's own error. It may have been committed all the same, so the holds stay until
    /// they expire.
    Write(E),
    /// The write succeeded, but the invalidation after it was not confirmed. Do not repeat the
    /// write: the holds protect readers until they expire.
    #[non_exhaustive]
    Unconfirmed {
        /// What the write returned.
        output: T,
        /// Why the invalidation failed.
        error: Error,
    },
}

impl<T, E: From<Error>> WriteError<T, E> {
    /// Turns it into the write's own type of error, so that `?` works where that is `anyhow::Error`
    /// or a `Box<dyn Error>`. Only the message then tells how far the write got.
    ///
    /// ```
    /// # use cascache::{Cache, WriteError};
    /// # type BoxError = Box<dyn std::error::Error>;
    /// # async fn rename(_: u32, _: &str) -> Result<(), BoxError> { Ok(()) }
    /// # async fn example(names: Cache<String>) -> Result<(), BoxError> {
    /// names.write_with("42", || rename(42, "Ada")).await.map_err(WriteError::flatten)?;
    /// # Ok(()) }
    /// ```
    pub fn flatten(self) -> E {
        self.flatten_with(E::from)
    }
}

impl<T, E> WriteError<T, E> {
    /// [`flatten`](Self::flatten) for a type of error that is not yours, and so cannot be given a
    /// `From<cascache::Error>`. For `sqlx::Error`, pass `|error| io::Error::other(error).into()`.
    ///
    /// ```
    /// # use std::io;
    /// # use cascache::Cache;
    /// # async fn rename(_: u32, _: &str) -> io::Result<()> { Ok(()) }
    /// # async fn example(names: Cache<String>) -> io::Result<()> {
    /// let renamed = names.write_with("42", || rename(42, "Ada")).await;
    /// renamed.map_err(|error| error.flatten_with(io::Error::other))?;
    /// # Ok(()) }
    /// ```
    pub fn flatten_with(self, convert: impl FnOnce(Error) -> E) -> E {
        match self {
            Self::NotStarted(error) => convert(error.context(NOT_STARTED)),
            Self::Write(error) => error,
            Self::Unconfirmed { error, .. } => convert(error.context(UNCONFIRMED)),
        }
    }
}

impl<T, E: fmt::Display> fmt::Display for WriteError<T, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotStarted(error) => write!(f, "{NOT_STARTED}: {error}"),
            Self::Write(error) => error.fmt(f),
            Self::Unconfirmed { error, .. } => {
                write!(f, "{UNCONFIRMED}: {error}")
            }
        }
    }
}

impl<T, E: fmt::Debug> fmt::Debug for WriteError<T, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotStarted(error) => f.debug_tuple("NotStarted").field(error).finish(),
            Self::Write(error) => f.debug_tuple("Write").field(error).finish(),
            Self::Unconfirmed { error, .. } => {
                f.debug_struct("Unconfirmed").field("error", error).finish_non_exhaustive()
            }
        }
    }
}

impl<T, E: StdError> StdError for WriteError<T, E> {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        match self {
            Self::NotStarted(error) | Self::Unconfirmed { error, .. } => error.source(),
            Self::Write(error) => error.source(),
        }
    }
}

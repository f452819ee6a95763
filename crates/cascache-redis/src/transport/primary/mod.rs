//! One server's queues, pipelines and identity.
//!
//! | A request passes | Which |
//! |---|---|
//! | [`handle`] | puts it in one of two [`queues`], and keeps its deadline |
//! | [`driver`] | takes it off the queue when the [`window`] has room |
//! | [`pipeline`] | merges it with others into commands, and later hands each caller its reply |
//! | [`probe`] | adds the question of who the server is, whose answer the [`verifier`] judges |

mod driver;
mod handle;
mod pipeline;
mod probe;
mod queues;
mod replication;
mod verifier;
mod window;

pub(super) use handle::Primary;
pub(crate) use pipeline::MIN_MERGED_READS;

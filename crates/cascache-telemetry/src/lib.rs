//! Sends the events of cascache to `tracing` and `metrics`.
//!
//! ```
//! # #[cfg(all(feature = "tracing", feature = "metrics"))] {
//! use cascache::Cache;
//! use cascache::hooks::{MetricsHooks, TracingHooks};
//!
//! let builder = Cache::<u32>::builder("stock")
//!     .hooks(TracingHooks::new().sample_one_in(100))
//!     .hooks(MetricsHooks::new());
//! # }
//! ```
//!
//! | Feature | Adds | For |
//! |---|---|---|
//! | `tracing` | `TracingHooks` | `tracing` 0.1 |
//! | `metrics` | `MetricsHooks` | `metrics` 0.25 |

#![cfg_attr(docsrs, feature(doc_cfg))]

#[cfg(feature = "metrics")]
mod metrics_hooks;
#[cfg(feature = "tracing")]
mod streaks;
#[cfg(feature = "tracing")]
mod tracing_hooks;

#[cfg(feature = "metrics")]
pub use metrics_hooks::MetricsHooks;
#[cfg(feature = "tracing")]
pub use tracing_hooks::TracingHooks;

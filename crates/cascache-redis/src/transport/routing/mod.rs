//! Which server: [`discovery`] keeps the [`topology`] current, and [`dispatch`] splits each request by
//! primary and by size, and retries it.

mod console;
mod discovery;
mod dispatch;
mod router;
mod scan;
mod slots;
mod subscriptions;
mod topology;

pub use console::Console;
pub use router::Router;
pub use scan::Scan;

//! Every type that is sent or stored, and every constant that replay depends on.
//!
//! A released encoding never changes, and `golden` fails if one does. docs/versions.md says how
//! to add to them.

mod admin;
mod bulletin;
pub mod codec;
mod collection;
#[cfg(test)]
mod golden;
pub mod greeting;
mod handover;
mod identity;
mod items;
mod keyspace;
mod ledger;
mod log;
mod map;
mod meeting;
mod message;
mod op;
mod overlay;
mod packet;
mod page;
mod question;
mod report;
mod request;
pub(crate) mod rows;
mod rules;
mod session;
mod store;
mod transaction;
mod version;
mod visit;
mod wait;
mod watch;

pub use self::admin::*;
pub use self::bulletin::*;
pub use self::collection::*;
pub use self::handover::*;
pub use self::identity::*;
pub use self::items::*;
pub use self::keyspace::*;
pub use self::ledger::*;
pub use self::log::*;
pub use self::map::*;
pub use self::meeting::*;
pub use self::message::*;
pub use self::op::*;
pub use self::overlay::*;
pub use self::packet::*;
pub use self::page::*;
pub use self::question::*;
pub use self::report::*;
pub use self::request::*;
pub use self::rows::{KeyRange, Row, RowKey};
pub use self::rules::*;
pub use self::session::*;
pub use self::store::*;
pub use self::transaction::*;
pub use self::version::*;
pub use self::visit::*;
pub use self::wait::*;
pub use self::watch::*;

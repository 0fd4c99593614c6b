//! Links between peers: whom to dial, flow control, and where a message goes on arrival.

mod channel;
mod dialler;
mod event;
mod routing;

pub use self::channel::{Channel, Garbled};
pub use self::dialler::Dialler;
pub use self::event::{DialFailure, LinkEvent};
pub use self::routing::Recipient;

//! Links between peers: whom to dial, versions, flow control, and where a message goes on arrival.

mod agreement;
mod channel;
mod dialler;
mod event;
mod routing;

pub use self::agreement::Agreement;
pub use self::channel::{Channel, Garbled};
pub use self::dialler::Dialler;
pub use self::event::{DialFailure, LinkEvent};
pub use self::routing::Recipient;

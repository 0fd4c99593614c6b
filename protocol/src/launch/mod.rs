//! How a node starts.

mod founding;

pub use self::founding::founding_writes;

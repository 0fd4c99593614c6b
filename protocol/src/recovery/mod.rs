//! Recovery.

mod salvage;

pub use self::salvage::*;

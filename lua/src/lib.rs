//! The sandbox in which Redis scripts run.

//! Without capabilities, only root has privileges, and has them for as long as it runs.

pub use crate::os::host::{is_root as may_configure_network, is_root as may_open_raw_sockets};

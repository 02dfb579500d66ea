//! Files, users, processes and signals on Windows. An elevated administrator takes the place of root.

pub mod dns;
pub mod files;
pub mod host;
pub mod inspection;
pub mod interruption;
pub mod local_socket;
pub mod other_process;
pub mod places;
mod security;
mod service;
pub mod signals;
mod stop_event;
pub mod this_process;
mod win32;

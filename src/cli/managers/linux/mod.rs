//! The service managers of Linux.

mod procd;
mod systemd;
mod unit;

use self::procd::Procd;
use self::systemd::Systemd;
use crate::cli::managers::manager::Service;
use crate::os::host;

pub const NO_MANAGER: &str =
    "systemd does not run this host; have its own init system or cron's @reboot run `tunhop up --detach`";

pub fn of_system() -> Option<Service> {
    if systemd::has_booted() { Some(&Systemd::System) } else { host::is_openwrt().then_some(&Procd) }
}

pub fn of_this_user() -> Option<Service> {
    if host::is_root() { of_system() } else { systemd::has_booted().then_some(&Systemd::User) }
}

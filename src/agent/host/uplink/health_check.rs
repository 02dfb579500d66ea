//! Probes a gateway's uplink by connecting to a service beyond it (`announce.health_check`).

use std::io;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tracing::warn;

use crate::stack::HostPort;

/// The time between health checks, which is also the timeout of each.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// This many checks must fail in a row, since one lost SYN must not move every member's connections.
const FAILURES_TO_WITHDRAW: u32 = 2;

/// Runs the health check once in each interval, and publishes its verdict when that changes.
pub async fn keep_checking(target: HostPort, is_healthy: watch::Sender<bool>) {
    let mut failures: u32 = 0;
    loop {
        // A success counts at once, and a failure at the end of the interval.
        let (outcome, ()) = tokio::join!(check(&target, &is_healthy), sleep(CHECK_INTERVAL));
        let Err(error) = outcome else {
            failures = 0;
            continue;
        };
        failures = failures.saturating_add(1);
        if failures == FAILURES_TO_WITHDRAW {
            warn!("announcing nothing: the health check of {target} fails ({error})");
            is_healthy.send_replace(false);
        }
    }
}

/// Opens a TCP connection to `target`, and marks the uplink as healthy if that works.
async fn check(target: &HostPort, is_healthy: &watch::Sender<bool>) -> io::Result<()> {
    timeout(CHECK_INTERVAL, TcpStream::connect((target.host.as_str(), target.port))).await??;
    let was_healthy = *is_healthy.borrow();
    if !was_healthy {
        is_healthy.send_replace(true);
    }
    Ok(())
}

//! The thread that runs the userspace stack and the links over TCP.

use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Context, Result};
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::task::{LocalSet, spawn_local};
use tracing::error;

use super::mesh_wire::MeshWire;
use super::shared::Shared;
use crate::agent::peers::TcpConnector;
use crate::os::memory;
use crate::stack::{Arrivals, Guest, Listeners, Port, Settings, Stack};

/// This many new guests can wait for the thread to take them.
const GUEST_BACKLOG: usize = 16;

/// The control plane's handle on the stack's thread. The thread runs until the process ends.
pub struct StackThread {
    guests: mpsc::Sender<Guest>,
    services: mpsc::UnboundedSender<(Listeners, Vec<Port>)>,
    waker: Arc<Notify>,
    stop: Arc<Notify>,
    /// This resolves when the stack has stopped.
    stopped: oneshot::Receiver<()>,
}

impl StackThread {
    pub fn spawn(
        shared: Arc<Shared>,
        settings: Settings,
        arrivals: Arrivals,
        listeners: Listeners,
        tcp_connector: TcpConnector,
    ) -> Result<Self> {
        memory::map_large_blocks();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (guests, mut new_guests) = mpsc::channel::<Guest>(GUEST_BACKLOG);
        let (services, mut new_services) = mpsc::unbounded_channel();
        let waker = Arc::new(Notify::new());
        let stop = Arc::new(Notify::new());
        let (report_started, started) = std::sync::mpsc::channel();
        let (report_stopped, stopped) = oneshot::channel();
        let handle = Self { guests, services, waker: waker.clone(), stop: stop.clone(), stopped };
        let switch = shared.switch.clone();
        let counters = shared.counters.clone();
        let wire = MeshWire::new(shared, waker)?;
        // The future is made on the new thread, since it holds `Rc`s.
        let run = move || async move {
            let wire = Rc::new(wire);
            spawn_local(log_failure("sending on full links", wire.clone().keep_refilling()));
            spawn_local(wire.clone().keep_releasing_held());
            spawn_local(log_failure("the links over TCP", tcp_connector.run(wire.clone())));
            let stack = Stack::start(settings, Box::new(wire), switch, counters, arrivals, listeners)?;
            report_started.send(()).ok();
            loop {
                tokio::select! {
                    Some(guest) = new_guests.recv() => drop(spawn_local(stack.clone().serve_guest(guest))),
                    Some((listeners, exposed)) = new_services.recv() => {
                        stack.expose(exposed);
                        if let Err(error) = stack.listen(listeners) {
                            error!("cannot serve the new ports ({error}); restart the node");
                        }
                    }
                    () = stop.notified() => break,
                }
            }
            stack.stop().await;
            report_stopped.send(()).ok();
            // The links over TCP have yet to carry the node's farewell.
            std::future::pending::<Result<()>>().await
        };
        std::thread::Builder::new().name("stack".into()).spawn(move || {
            if let Err(error) = LocalSet::new().block_on(&runtime, run()) {
                error!("the userspace stack has failed: {error}");
            }
        })?;
        started.recv().ok().context("the userspace stack has not started")?;
        Ok(handle)
    }

    pub fn guests(&self) -> mpsc::Sender<Guest> {
        self.guests.clone()
    }

    /// Replaces the sockets at which the stack takes clients, and the ports that it exposes.
    pub fn set_services(&self, listeners: Listeners, exposed: Vec<Port>) {
        self.services.send((listeners, exposed)).ok();
    }

    /// Resets the stack's connections, and returns once their remote ends have been told.
    pub async fn stop_stack(&mut self) {
        self.stop.notify_one();
        (&mut self.stopped).await.ok();
    }

    /// Has the thread look at the table again, for the packets that it holds.
    pub fn wake(&self) {
        self.waker.notify_one();
    }
}

async fn log_failure(what: &str, task: impl Future<Output = std::io::Result<()>>) {
    if let Err(error) = task.await {
        error!("{what}: failed ({error}); restart the node");
    }
}

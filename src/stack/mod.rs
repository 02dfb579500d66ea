//! TCP, UDP and ICMP echo in userspace, on a thread of their own.
//!
//! The host's TUN, this stack and every `tunhop exec` share the node's addresses. The packet threads
//! ask the [`Switch`] whether an arriving packet is the stack's. `dispatch` then finds its entry in the table
//! of `flows`, and all that the stack sends leaves by the `egress`.
//!
//! - A new flow from a member ends at the `gateway`, and goes on through an ordinary socket: to the
//!   Internet, to an announced network, or to an exposed port.
//! - The `proxy` and the port `forwards` start flows into the mesh (`dial`), and so does `dns`.
//! - `tcp` runs each of those connections, and splices it to the host's socket.
//! - A `guest` has a kernel's stack of its own, and only its ports are translated.
//!
//! The parts are shared between tasks by `Rc`. No `RefCell` is borrowed across an `await`.

mod dial;
mod dispatch;
mod dns;
mod egress;
mod flows;
mod forwards;
mod gateway;
#[cfg_attr(portable, path = "guest/absent.rs")]
mod guest;
mod packet;
mod ports;
mod proxy;
mod reassembly;
mod settings;
mod sockets;
mod switch;
mod tcp;
#[cfg(test)]
mod tests;
mod udp;
mod udp_relay;
mod weak_map;

use std::cell::RefCell;
use std::io;
use std::net::{TcpListener, UdpSocket};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

pub use dns::{View, look_up_over};
pub use egress::Wire;
pub use guest::{Guest, reset_unserved};
pub use ports::{DNS_PORT, EXIT_DNS_PORT};
pub use settings::{Forward, GatewaySettings, HostPort, Port, Protocol, Settings};
pub use switch::{Arrivals, HostNames, Switch, SwitchSettings};
use tokio::task::{JoinSet, spawn_local};
use tokio::time::sleep;

use self::dial::Dialer;
use self::dispatch::Dispatcher;
use self::egress::Egress;
use self::flows::FlowTable;
use self::gateway::Gateway;
use self::guest::GuestNat;
use self::sockets::{accept_all, adopt_tcp, adopt_udp};
use self::tcp::Tcp;
use self::udp::Udp;
use self::udp_relay::RelayParts;
use crate::overlay::Counters;

/// A stopping node sends its RSTs in bursts of this many, which the smallest socket buffer on their way
/// holds.
const RESETS_PER_BURST: usize = 128;
const RESET_BURST_SPACING: Duration = Duration::from_millis(1);
/// It then stays this long, in which it repeats them twice and answers the challenges that they draw.
const RESET_GRACE: Duration = Duration::from_millis(350);

/// The services' sockets on the host.
#[derive(Default)]
pub struct Listeners {
    pub proxy: Option<TcpListener>,
    pub dns: Vec<(UdpSocket, TcpListener, View)>,
    /// Each forward's socket, with the place that it leads to.
    pub tcp_forwards: Vec<(TcpListener, HostPort)>,
    pub udp_forwards: Vec<(UdpSocket, HostPort)>,
}

/// A running stack. Its tasks own most of its parts, and this handle has those that new clients and guests
/// need.
pub struct Stack {
    dialer: Rc<Dialer>,
    dns: Rc<dns::Server>,
    udp_relays: Rc<RelayParts>,
    guests: Rc<GuestNat>,
    flows: Rc<FlowTable>,
    exposed_ports: Rc<RefCell<Vec<Port>>>,
    /// A task for each listening socket.
    listening: RefCell<JoinSet<()>>,
}

impl Stack {
    /// Builds the stack's parts, and spawns its tasks on the current `LocalSet`.
    pub fn start(
        settings: Settings,
        wire: Box<dyn Wire>,
        switch: Arc<Switch>,
        counters: Arc<Counters>,
        arrivals: Arrivals,
        listeners: Listeners,
    ) -> io::Result<Rc<Self>> {
        let limits = &settings.gateway;
        let egress = Rc::new(Egress::new(wire, switch.clone(), counters.clone()));
        let flows = Rc::new(FlowTable::new(limits.flows_per_member, egress.clone(), switch.clone()));
        let tcp = Rc::new(Tcp::new(egress.clone(), limits.tcp_timeout));
        let udp = Rc::new(Udp::new(egress.clone(), flows.clone()));
        let resolver = Rc::new(dns::Resolver::new(egress.clone(), udp));
        let dialer = Rc::new(Dialer::new(egress.clone(), flows.clone(), tcp.clone(), resolver.clone()));
        let udp_relays = Rc::new(RelayParts {
            idle_timeout: limits.udp_timeout,
            dialer: dialer.clone(),
            egress: egress.clone(),
            flows: flows.clone(),
            counters: counters.clone(),
        });
        let stack = Self {
            dialer,
            dns: Rc::new(dns::Server::new(resolver, counters.clone())),
            udp_relays,
            flows: flows.clone(),
            exposed_ports: Rc::new(RefCell::new(settings.expose.clone())),
            listening: RefCell::default(),
            guests: Rc::new(GuestNat::new(
                limits,
                egress.clone(),
                flows.clone(),
                switch.clone(),
                counters.clone(),
            )),
        };

        let gateway = Gateway::new(
            &settings,
            stack.exposed_ports.clone(),
            egress.clone(),
            flows.clone(),
            switch.clone(),
            tcp,
        );
        spawn_local(flows.clone().keep_sweeping());
        spawn_local(Dispatcher::new(gateway, egress, flows, switch, counters).run(arrivals));
        stack.listen(listeners)?;
        Ok(Rc::new(stack))
    }

    /// Serves the network of one `tunhop exec`, and returns when its command has ended.
    pub async fn serve_guest(self: Rc<Self>, guest: Guest) -> io::Result<()> {
        guest::serve(guest, self.guests.clone(), self.dns.clone()).await
    }

    /// Resets every connection and refuses new flows, so that no remote end waits for a node that has gone.
    pub async fn stop(&self) {
        let mut resets = 0;
        for sockets in self.flows.close().chunks(RESETS_PER_BURST) {
            resets += sockets.iter().filter(|socket| socket.reset()).count();
            sleep(RESET_BURST_SPACING).await;
        }
        if resets > 0 {
            sleep(RESET_GRACE).await;
        }
    }

    /// Sets the loopback ports that members may reach. Open connections stay.
    pub fn expose(&self, ports: Vec<Port>) {
        self.exposed_ports.replace(ports);
    }

    /// Serves new clients at `listeners`, and no longer at the earlier ones. Open connections stay.
    pub fn listen(&self, listeners: Listeners) -> io::Result<()> {
        let mut tasks = JoinSet::new();
        if let Some(listener) = listeners.proxy {
            let udp_relays = self.udp_relays.clone();
            let serve = move |client| proxy::serve(udp_relays.clone(), client);
            tasks.spawn_local(accept_all(adopt_tcp(listener)?, serve));
        }
        for (socket, listener, view) in listeners.dns {
            tasks.spawn_local(self.dns.clone().serve(adopt_udp(socket)?, adopt_tcp(listener)?, view));
        }
        for (listener, target) in listeners.tcp_forwards {
            let dialer = self.dialer.clone();
            let target = Rc::new(target);
            let serve = move |client| forwards::serve_tcp(dialer.clone(), client, target.clone());
            tasks.spawn_local(accept_all(adopt_tcp(listener)?, serve));
        }
        for (socket, target) in listeners.udp_forwards {
            let serving = forwards::serve_udp(self.udp_relays.clone(), adopt_udp(socket)?, target);
            tasks.spawn_local(serving);
        }
        self.listening.replace(tasks);
        Ok(())
    }
}

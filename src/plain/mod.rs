//! Plain OLSR, which is unencrypted OLSR with other routers, and its border with the mesh.
//!
//! The plain network is a routing domain of its own, with one [`Bridge`] for each address family. None of its
//! messages enters the overlay, and none of the overlay's leaves. Each side sees the other only as networks
//! that this node announces, which `border` chooses. Packets cross as Ethernet frames (`frame`), and `hop`
//! does to each what any IP router must.

mod border;
mod bridge;
pub mod frame;
pub mod hop;
mod settings;

pub use border::NextHop;
pub use bridge::{Bridge, Findings};
pub use settings::{DIALECTS, Settings, routing};

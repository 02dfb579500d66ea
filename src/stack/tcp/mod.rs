//! TCP on smoltcp. Each connection has an interface of its own, because smoltcp searches an
//! interface's sockets one by one for every packet.

mod budget;
mod connection;
mod device;
mod stream;

pub use budget::Budget;
pub use connection::Connection;
pub use stream::Stream;

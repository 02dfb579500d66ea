//! What the system can ask of a running node.

pub enum Signal {
    Stop,
    Reload,
}

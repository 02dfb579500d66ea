//! Who is at the other end of the control socket, as the system vouches for it.

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Caller {
    /// It is this process's own user, or root.
    Owner,
    /// It is another user. The number tells such users apart, on a system that says who they are.
    Other(u32),
}

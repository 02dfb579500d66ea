//! The real binary, on real devices, in labs.

mod chain;
mod commands;
mod demo;
mod lifecycle;
mod offload;
mod support;
mod underlay;

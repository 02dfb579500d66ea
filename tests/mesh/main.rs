//! The real binary, on real devices, in labs.

mod chain;
mod commands;
mod demo;
mod exec;
mod gateway;
mod installed_routes;
mod lifecycle;
mod offload;
mod privileges;
mod support;
mod underlay;

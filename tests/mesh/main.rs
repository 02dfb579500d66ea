//! The real binary, on real devices, in labs.

mod chain;
mod clashes;
mod commands;
mod demo;
mod docker;
mod exec;
mod firewall;
mod gateway;
mod installed_routes;
mod lab;
mod lifecycle;
mod members;
mod modes;
mod nat;
mod networks;
mod offload;
mod privileges;
mod support;
mod underlay;

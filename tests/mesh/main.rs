//! The real binary, on real devices, in labs.

mod chain;
mod commands;
mod conflicts;
mod demo;
mod diagnosis;
mod docker;
mod exec;
mod firewall;
mod flood;
mod gateway;
mod http;
mod installed_routes;
mod lab;
mod lifecycle;
mod members;
mod modes;
mod nat;
mod networks;
mod offload;
mod olsrd;
mod plain;
mod privileges;
mod support;
mod underlay;

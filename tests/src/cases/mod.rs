//! The tests.

mod agent;
mod api;
mod backend;
mod backup;
mod connections;
mod console;
mod examples;
mod faults;
mod gateway;
mod hsm;
mod joining;
mod lab;
mod mesh;
mod metrics;
mod nats;
mod node_keys;
mod paths;
mod released;
mod replicas;
mod restart;
mod rotation;
mod secrets;
mod server;
mod stream;
mod trust;
mod wireguard_go;

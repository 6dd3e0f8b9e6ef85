//! The HTTP API. [`router`] turns [`Services`] into routes, and [`serve`] puts them on a socket.

mod admissions;
mod auth;
mod body;
mod error;
mod limits;
mod listener;
mod node;
mod operator;
mod params;
mod routes;
mod services;

pub use listener::serve;
pub use routes::router;
pub use services::{Memory, Services, Site};

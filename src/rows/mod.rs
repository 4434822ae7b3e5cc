//! The rows of the tables that the daemon answers with. The daemon builds them and every client reads them.
//!
//! A row's fields are its table's columns, in order. Their names are the JSON fields, which never change.

mod routes;

pub use routes::*;

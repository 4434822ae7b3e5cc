//! RIPng packets (RFC 2080, 2.1).

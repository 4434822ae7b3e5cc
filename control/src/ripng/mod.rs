//! RIPng (RFC 2080).

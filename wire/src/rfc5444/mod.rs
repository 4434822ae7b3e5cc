//! The generalised MANET packet format (RFC 5444).

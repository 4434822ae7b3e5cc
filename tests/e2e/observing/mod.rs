//! The topology, the HTTP listener, the dissector, the doctor and the package.

//! Limits that the XDP program and the workers must agree on.

/// The most receive queues on one port.
pub const MAX_QUEUES: usize = 256;

/// The longest frame that fits an AF_XDP buffer: 2,048 bytes less the kernel's headroom.
pub const MAX_XSK_FRAME: usize = 2048 - 256;

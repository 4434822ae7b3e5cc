//! LOADng messages.

//! LOADng in the real daemon.

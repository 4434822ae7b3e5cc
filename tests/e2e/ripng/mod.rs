//! RIPng in the real daemon.

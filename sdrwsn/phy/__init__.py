"""QPSK, pulses, frames and synchronisation, on plain arrays."""

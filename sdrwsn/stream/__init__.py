"""The block contract, graphs of blocks, and their ZeroMQ edges."""

"""Models of fading, multipath, relaying, oscillators and front ends."""

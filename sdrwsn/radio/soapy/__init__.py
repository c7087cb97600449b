"""Real radios, through SoapySDR. Nothing here is imported unless a flowgraph names a device."""

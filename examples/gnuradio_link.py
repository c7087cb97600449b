"""Send frames through GNU Radio's channel model, and decode what comes back.

Needs GNU Radio for the system's Python: sudo apt-get install gnuradio
"""

import sys
from pathlib import Path
from subprocess import PIPE, Popen

import numpy as np

import sdrwsn

flowgraph = sdrwsn.load_flowgraph("direct")
layout = flowgraph.layout

readings = [f"sensor {n}: {18 + n / 2} C".encode() for n in range(8)]
transmitter = sdrwsn.Chain(
    sdrwsn.Framer(layout),
    sdrwsn.Modulator(layout),
    sdrwsn.PulseShaper(layout),
    sdrwsn.BurstStream(layout),
)
bursts = [chunk.data for chunk in transmitter.stream(sdrwsn.PacketSource(layout, readings))]
# The channel model holds back its last samples, so silence pushes the last frame through.
silence = np.zeros((2000, 1), np.complex64)
samples = np.concatenate([*bursts, silence])

script = Path(__file__).with_name("gnuradio_channel_model.py")
with (
    sdrwsn.GnuRadioSink("tcp://127.0.0.1:*") as sink,
    Popen(["/usr/bin/python3", script, sink.address], stdin=PIPE, stdout=PIPE, text=True) as peer,
):
    address = peer.stdout.readline().strip() or sys.exit("GNU Radio did not start")
    with sdrwsn.GnuRadioSource(address, num_samples=len(samples) - len(silence) // 2) as source:
        sink(samples)  # These fit in the queues. For a long stream, run both ends in a Graph.
        for chunk in sdrwsn.Receiver(flowgraph).stream(source):
            for packet in chunk.data:
                text = sdrwsn.payload_of(packet).decode() if packet["intact"] else "(damaged)"
                print(f"frame {packet['sequence']}: {text}")

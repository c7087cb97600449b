"""The GNU Radio half of gnuradio_link.py: ZMQ PULL Source > Channel Model > ZMQ PUSH Sink.

It reads from the address in its argument, prints the address of its output, and runs until its
standard input is closed.
"""

import sys

from gnuradio import channels, gr, zeromq

source = zeromq.pull_source(gr.sizeof_gr_complex, 1, sys.argv[1])
channel = channels.channel_model(
    noise_voltage=0.1,
    frequency_offset=0.002,  # cycles per sample
    epsilon=1.00002,  # a clock error of 20 ppm
    taps=[1, 0.2 + 0.1j],
    noise_seed=1,
)
sink = zeromq.push_sink(gr.sizeof_gr_complex, 1, "tcp://127.0.0.1:*")
print(sink.last_endpoint(), flush=True)

graph = gr.top_block()
graph.connect(source, channel, sink)
graph.start()
sys.stdin.read()
graph.stop()
graph.wait()

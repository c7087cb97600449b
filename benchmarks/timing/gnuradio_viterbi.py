"""GNU Radio's Viterbi decoder, on the system's Python. It is run as gnuradio_chain.py is."""

import time
from typing import Any

import numpy as np
from gnuradio import blocks, fec, gr  # type: ignore[import-not-found]
from gnuradio_chain import serve  # type: ignore[import-not-found]

# Ours, 133 and 171 in octal, with their bits in the other order.
_GENERATORS = [109, 79]


def decode(scene: Any) -> tuple[Any, float]:
    """`soft` has a byte for each coded bit, in the encoder's order: 0 for a sure 0, 255 for a 1."""
    soft = scene["soft"]
    code = fec.cc_decoder.make(int(scene["num_bits"]), 7, 2, _GENERATORS, 0, -1, fec.CC_TERMINATED)
    source, sink = blocks.vector_source_b(soft.ravel().tolist()), blocks.vector_sink_b(1, soft.size)
    decoder, graph = fec.decoder(code, gr.sizeof_char, gr.sizeof_char), gr.top_block()
    graph.connect(source, decoder, sink)
    started = time.process_time()
    graph.run()
    seconds = time.process_time() - started
    return np.array(sink.data(), np.uint8), seconds


if __name__ == "__main__":
    serve(decode)

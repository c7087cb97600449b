"""GNU Radio's QPSK receiver, on the system's Python: gnuradio_chain.py INPUT.npz OUTPUT.npy.

Each line of input runs it once, saves the decided symbols, and is answered with the CPU-seconds.
"""

import os
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from gnuradio import blocks, digital, filter as filters, gr  # type: ignore[import-not-found]

_TIMING_BANDWIDTH, _CARRIER_BANDWIDTH = 0.01, 0.02
_EQUALISER_TAPS, _EQUALISER_STEP = 7, 0.01
_CORRELATION_THRESHOLD = 0.7


def receive(scene: Any) -> tuple[Any, float]:
    points = digital.constellation_qpsk().base()
    step = int(scene["samples_per_symbol"])
    nlms = digital.adaptive_algorithm_nlms(points, _EQUALISER_STEP).base()
    sink = blocks.vector_sink_b(1, len(scene["samples"]))
    chain = [
        blocks.vector_source_c(scene["samples"].tolist()),
        filters.fir_filter_ccf(1, scene["taps"].tolist()),
        digital.corr_est_cc(
            scene["preamble"].tolist(), step, 1, _CORRELATION_THRESHOLD, digital.THRESHOLD_ABSOLUTE
        ),
        digital.symbol_sync_cc(
            digital.TED_GARDNER, step, _TIMING_BANDWIDTH, 1.0, 1.0, 0.01, 1, points
        ),
        digital.costas_loop_cc(_CARRIER_BANDWIDTH, 4),
        digital.linear_equalizer(
            _EQUALISER_TAPS, 1, nlms, True, scene["known"].tolist(), "corr_est"
        ),
        digital.constellation_decoder_cb(points),
        sink,
    ]
    graph = gr.top_block()
    graph.connect(*chain)
    started = time.process_time()
    graph.run()
    seconds = time.process_time() - started
    return np.array(points.points())[np.array(sink.data(), int)], seconds


def serve(work: Callable[[Any], tuple[Any, float]]) -> None:
    # GNU Radio logs to standard output, so the answers get a copy of it to themselves.
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    scene = dict(np.load(sys.argv[1]))
    for _ in sys.stdin:
        decided, seconds = work(scene)
        np.save(sys.argv[2], decided)
        print(seconds, file=answers, flush=True)


if __name__ == "__main__":
    serve(receive)

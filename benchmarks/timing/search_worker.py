"""One block on saved IQ, with whichever sdrwsn is on the path: search_worker.py JOB_AS_JSON.

It prints the least CPU-seconds of its rounds, and the time of each burst or intact frame.
"""

import json
import sys
import time

import numpy as np

import sdrwsn

_CHUNK_SAMPLES = 65_536


def main() -> None:
    job = json.loads(sys.argv[1])
    flowgraph, samples = sdrwsn.load_flowgraph(*job["flowgraph"]), np.load(job["iq"])[:, None]
    starts = range(0, len(samples), _CHUNK_SAMPLES)
    chunks = [sdrwsn.Chunk(samples[at : at + _CHUNK_SAMPLES], at) for at in starts]
    seconds = []
    for _ in range(job["rounds"]):
        if job["relay"]:
            chain = sdrwsn.Chain(sdrwsn.BurstGate(flowgraph.layout, 0, max_cfo=job["max_cfo"]))
        else:
            chain = sdrwsn.Receiver(flowgraph)
        started, times = time.process_time(), []
        for chunk in chain.stream(chunks):
            times += chunk.data["time"][... if job["relay"] else chunk.data["intact"]].tolist()
        seconds.append(time.process_time() - started)
    print(json.dumps({"seconds": min(seconds), "times": times}))


if __name__ == "__main__":
    main()

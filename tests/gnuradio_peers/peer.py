"""Runs GNU Radio flowgraphs for the tests, on the system's Python.

Each line of input names a job and its arguments in JSON, and gets one line in reply. One process
serves all the tests, because importing GNU Radio is slow.
"""

import json
import os
import sys
import time

import numpy as np

if __name__ == "__main__":  # pytest imports this file too, where there is no GNU Radio.
    import pmt
    from gnuradio import blocks, channels, gr, zeromq

ANY_PORT = "tcp://127.0.0.1:*"
POLL_MS = 10
QUEUE_MESSAGES = 1000


def zmq_source(address, socket="pull", vlen=1, pass_tags=False, key=""):
    common = (gr.sizeof_gr_complex, vlen, address, POLL_MS, pass_tags, QUEUE_MESSAGES)
    return zeromq.sub_source(*common, key) if socket == "sub" else zeromq.pull_source(*common)


def zmq_sink(socket="push", vlen=1, pass_tags=False, key=""):
    common = (gr.sizeof_gr_complex, vlen, ANY_PORT, POLL_MS, pass_tags, QUEUE_MESSAGES)
    return zeromq.pub_sink(*common, key) if socket == "pub" else zeromq.push_sink(*common)


def make_tag(offset, expression):
    tag = gr.tag_t()
    tag.offset, tag.key, tag.srcid = offset, pmt.intern(f"tag{offset}"), pmt.intern("peer")
    tag.value = eval(expression, dict(vars(pmt)))
    return tag


class Peer:
    def __init__(self):
        self.graph = None

    def start(self, *chain):
        self.chain = chain
        self.graph = gr.top_block()
        self.graph.connect(*chain)
        self.graph.start()

    def stop(self):
        if self.graph:
            self.graph.stop()
            self.graph.wait()
        self.graph = self.chain = None

    def send(self, path, tags=(), **options):
        """Sends a file's samples. A publisher repeats them, so that a late joiner gets them all."""
        samples = np.load(path)
        vlen, publishes = samples.shape[1], options.get("socket") == "pub"
        tags = [make_tag(offset, expression) for offset, expression in enumerate(tags)]
        chain = [blocks.vector_source_c(samples.ravel(), publishes, vlen, tags)]
        if publishes:
            chain.append(blocks.throttle(gr.sizeof_gr_complex * vlen, 200_000, False))
        sink = zmq_sink(vlen=vlen, **options)
        self.start(*chain, sink)
        return sink.last_endpoint()

    def listen(self, vlen=1, **options):
        self.start(zmq_source(vlen=vlen, **options), blocks.vector_sink_c(vlen))

    def collect(self, path, count):
        """Waits until `listen` has `count` items, saves its samples and gives its tags."""
        sink = self.chain[-1]
        while sink.nitems_read(0) < count:
            time.sleep(POLL_MS / 1000)
        np.save(path, np.array(sink.data(), np.complex64))
        return [[t.offset, pmt.to_python(t.key), pmt.to_python(t.value)] for t in sink.tags()]

    def file_meta(self, source, path, kind, is_complex, item_bytes, stretch, detached, tags=()):
        """Copies a raw file into a File Meta Sink. A tag is an offset, a key and an expression."""
        stored = np.fromfile(source, np.uint8).tolist()
        marks = [make_tag(offset, expression) for offset, _, expression in tags]
        for mark, (_, key, _) in zip(marks, tags, strict=True):
            mark.key = pmt.intern(key)
        kind = getattr(blocks, f"GR_FILE_{kind}")
        sink = blocks.file_meta_sink(
            item_bytes, path, 250e3, 1, kind, is_complex, stretch, pmt.make_dict(), detached
        )
        self.start(blocks.vector_source_b(stored, False, item_bytes, marks), sink)
        self.graph.wait()
        sink.close()

    def relay(self, address, pass_tags=False, model=None):
        """Sends back what it gets, through a channel model if there is one."""
        chain = [zmq_source(address, pass_tags=pass_tags)]
        if model:
            chain.append(channels.channel_model(**model | {"taps": [*map(complex, model["taps"])]}))
        sink = zmq_sink(pass_tags=pass_tags)
        self.start(*chain, sink)
        return sink.last_endpoint()


if __name__ == "__main__":
    # GNU Radio logs to standard output, so the replies get a copy of it to themselves.
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    peer = Peer()
    for line in sys.stdin:
        job, arguments = json.loads(line)
        print(json.dumps(getattr(peer, job)(**arguments)), file=replies, flush=True)
    peer.stop()

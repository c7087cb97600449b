"""Chain blocks by hand, across a socket, with one block of your own."""

import numpy as np

import sdrwsn


class RoughChannel(sdrwsn.Block):
    """Turns the carrier and adds noise."""

    input = output = sdrwsn.Port.iq(channels=1)

    def __init__(self, cycles_per_sample, snr_db):
        self.cycles_per_sample = cycles_per_sample
        self.noise_scale = np.sqrt(10 ** (-snr_db / 10) / 2)
        self.reset()

    def reset(self):
        self.rng = np.random.default_rng(1)

    def process(self, chunk):
        # The phase comes from the stream's time, so chunk size cannot change the output.
        times = np.arange(chunk.time, chunk.end)[:, None]
        turned = chunk.data * np.exp(2j * np.pi * self.cycles_per_sample * times)
        noise = self.rng.normal(scale=self.noise_scale, size=(len(chunk), 2)).view(complex)
        yield chunk.with_data((turned + noise).astype(np.complex64))


def show(chunk):
    for packet in chunk.data:
        text = sdrwsn.payload_of(packet).decode() if packet["intact"] else "(damaged)"
        print(f"frame {packet['sequence']}: {text}")


def main():
    flowgraph = sdrwsn.load_flowgraph("direct")
    layout = flowgraph.layout
    readings = [f"temperature {20 + step / 2} C".encode() for step in range(5)]
    sink = sdrwsn.ZmqSink("tcp://127.0.0.1:*")

    graph = sdrwsn.Graph()
    graph.add(
        "transmitter",
        sdrwsn.PacketSource(layout, readings),
        sdrwsn.Framer(layout),
        sdrwsn.Modulator(layout),
        sdrwsn.PulseShaper(layout),
        sdrwsn.BurstStream(layout),
        sink,
    )
    graph.add(
        "receiver",
        sdrwsn.ZmqSource(sink.address),
        RoughChannel(cycles_per_sample=0.002, snr_db=16),
        sdrwsn.Receiver(flowgraph),
        sdrwsn.Tap(show),
    )
    graph.run()


if __name__ == "__main__":
    main()

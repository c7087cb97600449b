"""Parts as users write them, sound and not. The tests copy this to `mine.py`."""

import numpy as np

import sdrwsn


class Scale(sdrwsn.Block):
    def __init__(self, by):
        self.by = by

    def process(self, chunk):
        yield chunk.with_data(chunk.data * self.by)


class OneChannel(Scale):
    input = output = sdrwsn.Port.iq(channels=1)


class InBlocksOf:
    """Holds samples back, as a filter by FFT does, and counts time for itself."""

    def __init__(self, size):
        self.size = size

    def reset(self):
        self.held, self.time = np.zeros((0, 1), np.complex64), None

    def process(self, chunk):
        self.time = chunk.time if self.time is None else self.time
        self.held = np.r_[self.held, chunk.data]
        while len(self.held) >= self.size:
            yield sdrwsn.Chunk(self.held[: self.size], self.time)
            self.held, self.time = self.held[self.size :], self.time + self.size


class SmNlms(sdrwsn.Estimator):
    def __init__(self, num_outputs, num_inputs, bound=4.5):
        super().__init__(num_outputs, num_inputs)
        self.bound = bound

    def update(self, sent, received):
        updated = []
        for s, r in zip(sent, received, strict=True):
            error = r - self.channel @ s
            step = max(1 - self.bound / np.linalg.norm(error), 0)
            self.channel += step * np.outer(error, s.conj()) / np.vdot(s, s)
            updated.append(step > 0)
        return updated


class MatchedFilter:
    def __init__(self, sign=1):
        self.sign = sign

    def detect(self, channel, received, constellation):
        gains = np.sum(abs(channel) ** 2, axis=0)
        symbols = self.sign * received @ channel.conj() / gains
        return symbols, constellation.llr(symbols, 1 / gains)


class Gain(sdrwsn.Relay):
    def __init__(self, layout, node, gain=1.0, silent=()):
        self.gain, self.silent, self.length = gain, node in silent, layout.burst_samples

    def forward(self, burst):
        assert burst.shape == (self.length,)
        return None if self.silent else self.gain * burst


class Talkative(Gain):
    def __init__(self):
        print("made")

    def forward(self, burst):
        print("heard")
        return burst

    def detect(self, channel, received, constellation):
        print("detecting")
        return MatchedFilter().detect(channel, received, constellation)


class InPlace:
    def process(self, chunk):
        chunk.data[:] *= 2


def double(burst):
    return 2 * burst


class Faulty:
    """Fills any role, and makes one mistake."""

    def __init__(self, num_outputs=1, num_inputs=1, fault=None):
        self.fault = fault
        if fault == "refuses":
            raise ValueError("not today")

    def spoil(self, array):
        if self.fault == "exits":
            raise SystemExit(0)
        if self.fault == "raises":
            return array * (1 // len(array[:0]))
        return {"nan": array * np.nan, "shape": array[None], "text": "yes"}.get(self.fault, array)

    def reset(self, channel=None):
        if self.fault != "no channel":
            self.channel = channel

    def update(self, sent, received):
        self.channel = self.spoil(self.channel)
        return 0.25 * received if self.fault == "returns" else None

    def detect(self, channel, received, constellation):
        symbols = received[:, : channel.shape[1]]
        return (
            symbols
            if self.fault == "returns"
            else (symbols, self.spoil(constellation.llr(symbols, 1)))
        )

    def forward(self, burst):
        return self.spoil(burst)

    def process(self, chunk):
        wrong = {"returns": chunk.data, "time": sdrwsn.Chunk(chunk.data)}
        yield wrong.get(self.fault, chunk.with_data(self.spoil(chunk.data)))

"""The true end-to-end channel, for scoring and for the estimator named `perfect` alone."""

import math
from typing import NamedTuple

import numpy as np

from sdrwsn._types import Array
from sdrwsn.channel.multipath import frequency_response
from sdrwsn.channel.relaying import Mixture, relay_gains, stack, transmissions
from sdrwsn.config.flowgraph import Derived
from sdrwsn.config.latency import common_latencies
from sdrwsn.detection.spec import ChannelState, DispersiveState
from sdrwsn.emulator.decoders import Copies, Decoders
from sdrwsn.emulator.world import Links, World
from sdrwsn.stream.chunk import Chunk

# The truth is held still over each part. In Clarke fading that leaves a link an error of -56 dB.
_PARTS_PER_KNOT = 8
# With several taps each part costs an equaliser, so one has at least this many symbols.
_LEAST_PART_SYMBOLS = 8
# Frequencies per symbol rate. The taps repeat after this many symbols: beyond any lag and pulse.
_BINS = 96
# The noise's correlation is given this far. A predictor of twice the order gains under 1%.
_NOISE_LAGS = 4


class Response(NamedTuple):
    """The propagation during a frame's data, over the same parts as `ChannelState`."""

    channel: Array
    """(parts, frequencies, branches, sources)."""
    noise_covariance: Array
    """(parts, frequencies, branches, branches). Its mean over the band is that of one sample."""


class Truth:
    """Works the channel out from the seed. Called with the time at which a frame starts."""

    def __init__(self, derived: Derived, seed: int) -> None:
        self._derived = derived
        self._layout = layout = derived.flowgraph.layout
        self._world = World(derived, seed)
        step = layout.pulse.samples_per_symbol
        knots = layout.data_symbols * step / self._world.knot_samples
        num_parts = min(max(1, math.ceil(_PARTS_PER_KNOT * knots)), layout.data_symbols)
        on_air, stamped = common_latencies(derived) or (0, 0)
        self._latency_samples = on_air + stamped
        first = on_air + layout.symbol_offset(layout.burst_symbols - layout.data_symbols)
        self._symbol_times = first + step * np.arange(layout.data_symbols)
        self._part_times = np.array(
            [p.mean() for p in np.array_split(self._symbol_times, num_parts)]
        )
        self.is_dispersive = any(self.delay_spread_samples)
        sources = derived.topology.groups["source"]
        self._carrier_offsets = [self._world.oscillators[name].carrier_offset for name in sources]
        self.decoders = Decoders(derived, self._world, on_air)

    def note_slots(self, slots: Chunk) -> None:
        """No seed tells which decoding relays were silent, so their slots must be shown first."""
        for slot in slots.data:
            frame_time = slot["time"] - int(slot["hop"]) * self._layout.hop_delay_samples
            self.decoders.note(self._start(frame_time), slot)

    @property
    def delay_spread_samples(self) -> tuple[float, ...]:
        """For each hop's slot, how late its longest path is, all the way from the sources."""
        return self._world.longest_paths_samples

    def __call__(self, frame_time: float) -> ChannelState:
        start = self._start(frame_time)
        links = self._world.links(start, self._part_times)
        copies = self.decoders.copies(start, self._part_times)
        return ChannelState(
            *self._at_destination(self._transmissions(links, copies=copies), links),
            self._carriers(start),
        )

    def sampled(self, frame_time: float, timing: Array) -> DispersiveState:
        """After the pulses, with each branch sampled `timing` samples later than the frame."""
        num_parts = min(len(self._part_times), len(self._symbol_times) // _LEAST_PART_SYMBOLS)
        times = np.array([part.mean() for part in np.array_split(self._symbol_times, num_parts)])
        return self._sampled(frame_time, timing, times)

    def final_taps(self, frame_time: float, timing: Array) -> Array:
        """At the last symbol, carriers included: of shape (`layout.lags`, branches, sources)."""
        if self.is_dispersive:
            state = self._sampled(frame_time, timing, self._symbol_times[-1:])
            return state.taps[-1] * state.carriers[-1]
        lags = np.array(self._layout.lags)[:, None, None]
        return np.where(lags == 0, self(frame_time).final_channel, 0)

    def response(
        self, frame_time: float, frequencies: Array, times: Array | None = None
    ) -> Response:
        """At `frequencies` in cycles per sample, without the pulses or the sources' carriers.

        Delays count from each slot's nominal start. A source with a carrier offset meets the
        response that far above its own frequencies. `times` into the burst replace the parts.
        """
        start, gain = self._start(frame_time), self._derived.flowgraph.network.relay_gain
        times = self._part_times if times is None else times
        links = self._world.links(start, times, np.asarray(frequencies, float))
        gains = self._automatic_gains(start) if gain == "auto" else gain
        sent = transmissions(self._layout.num_sources, links.to_relays, gains)
        return self._at_destination(sent, links)

    def _sampled(self, frame_time: float, timing: Array, times: Array) -> DispersiveState:
        """h_l = the integral of P(f)^2 H(f) exp(2 pi j f (l T + late)), for the pulse P."""
        layout, pulse, start = self._layout, self._layout.pulse, self._start(frame_time)
        step, offsets = pulse.samples_per_symbol, np.array(self._carrier_offsets)
        band = np.fft.fftfreq(_BINS * step)
        band = band[abs(band) < (1 + pulse.rolloff) / 2 / step + abs(offsets).max()]
        channel, covariance = self.response(frame_time, band, times)

        def pulses(centres: Array) -> Array:
            on_carriers = pulse.taps * np.exp(
                2j * np.pi * np.outer(centres, range(len(pulse.taps)))
            )
            gains = frequency_response(on_carriers, np.arange(len(pulse.taps)), band)
            return abs(gains.T[:, None]) ** 2 / (_BINS * step)

        def at(lags: range, spectrum: Array) -> Array:
            turns = np.exp(2j * np.pi * step * np.outer(lags, band))
            summed = turns @ spectrum.reshape(*spectrum.shape[:2], -1)
            return summed.reshape(len(times), len(lags), *spectrum.shape[2:])

        delays = frame_time + timing.astype(float) - start - self._latency_samples
        late = np.exp(2j * np.pi * np.outer(band, delays))[..., None]
        noise = pulses(offsets.mean(keepdims=True)) * late * covariance * late.conj().mT
        return DispersiveState(
            at(layout.lags, pulses(offsets) * late * channel),
            at(range(_NOISE_LAGS + 1), noise),
            self._carriers(start),
        )

    def _carriers(self, start: int) -> Array:
        return np.exp(2j * np.pi * (start + self._symbol_times)[:, None] * self._carrier_offsets)

    def _start(self, frame_time: float) -> int:
        layout = self._layout
        cycle = round((frame_time - layout.burst_start(0, 0)) / layout.cycle_samples)
        return layout.burst_start(cycle, 0)

    def _transmissions(
        self, links: Links, spectrum: Array | float = 1.0, copies: Copies | None = None
    ) -> list[Mixture]:
        return transmissions(
            self._layout.num_sources,
            links.to_relays,
            self._derived.flowgraph.network.relay_gain,
            noise_variance=self._derived.noise_variance,
            samples_per_symbol=self._layout.pulse.samples_per_symbol,
            spectrum=spectrum,
            copies=copies,
        )

    def _at_destination(self, sent: list[Mixture], links: Links) -> Response:
        heard = stack([x.through(g) for x, g in zip(sent, links.to_destination, strict=True)])
        amplitude, noise_variance = self._derived.amplitude, self._derived.noise_variance
        return Response(
            amplitude * heard.from_sources, amplitude**2 * heard.noise_covariance(noise_variance)
        )

    def _automatic_gains(self, start: int) -> list[Array]:
        """From the power that each relay measures: over the band, and over all that it forwards."""
        layout, pulse = self._layout, self._layout.pulse
        first = layout.symbol_offset(layout.preamble_index)
        span = layout.symbol_offset(layout.burst_symbols) - first
        num_times = max(1, math.ceil(span / self._world.knot_samples))
        times = first + span * (np.arange(num_times) + 0.5) / num_times
        # The mean power over as many frequencies as pulse and links have lags is exact.
        widest = max(len(fan.lags) for fans in self._world.fans.values() for fan in fans.values())
        count = len(pulse.taps) + len(layout.relay_groups) * (widest - 1)
        band, lags = np.arange(count) / count, np.arange(len(pulse.taps))
        on_carriers = pulse.taps * np.exp(2j * np.pi * np.outer(self._carrier_offsets, lags))
        spectrum = abs(frequency_response(on_carriers, lags, band).T[:, None]) ** 2
        return relay_gains(self._transmissions(self._world.links(start, times, band), spectrum))

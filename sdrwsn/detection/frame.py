"""Detecting frames from all their copies: training first, then decision-directed."""

from typing import NamedTuple

import numpy as np

from sdrwsn._types import Array
from sdrwsn.detection.kernels import carriers, frames, tracking
from sdrwsn.detection.kernels.offsets import FRAMES_REMEMBERED
from sdrwsn.detection.tracker import TrackerChoice
from sdrwsn.phy.layout import Layout
from sdrwsn.sync.correlator import offset_bank, offset_grid
from sdrwsn.theory.updates import whitened_bound

_DETECTORS = {"mmse": tracking.MMSE, "zf": tracking.ZF, "ml": tracking.ML}
_FALSE_PRESENCE = 1e-7
# Phase wander allowed for even with perfect oscillators, in radians squared per symbol.
_LEAST_WANDER = 1e-7


class ChannelState(NamedTuple):
    """The truth during a frame's data, for each of some equal parts of it."""

    channel: Array
    """(parts, branches, sources), without the sources' carriers."""
    noise_covariance: Array
    carriers: Array
    """(symbols, sources)."""


class FrameDetector:
    """Detects frames of shape (preamble + training + data, branches).

    `wander` is the phase noise to expect, in radians squared per symbol.
    """

    def __init__(
        self,
        layout: Layout,
        tracker: TrackerChoice,
        *,
        detector: str,
        passes: int,
        max_cfo: float,
        wander: float,
        separate_radios: bool,
    ) -> None:
        self._layout = layout
        known = layout.known_symbols.astype(complex)
        length, count = known.shape
        grid = offset_grid(max_cfo + 0.5 / length if max_cfo else 0, length)
        branches = range(1, layout.num_branches + 1)
        chance = _FALSE_PRESENCE / len(grid)
        bounds = np.zeros((2, layout.num_branches + 1, count + 1))
        for done, live, heard in np.ndindex(bounds.shape):
            if live and heard:
                bounds[done, live, heard] = tracker.first_bound(
                    live, length + done * layout.data_symbols - heard
                )
        rule, state = tracker.kernel_arguments()
        self._setup = frames.Setup(
            known=known.T.copy(),
            bank=offset_bank(known, grid).T.conj().copy(),
            preamble=layout.preamble,
            radio_of_branch=np.arange(layout.num_branches) % layout.num_antennas * separate_radios,
            presence=np.array(
                [np.inf, *(whitened_bound(chance, n, length - count) ** 2 for n in branches)]
            ),
            bounds=bounds,
            rule=rule,
            state=state,
            shrinks=tracker.estimator == "mmse",
            detector=_DETECTORS[detector],
            passes=passes,
            wander=wander + _LEAST_WANDER,
            past_offsets=np.full((count, FRAMES_REMEMBERED), np.nan),
        )

    def detect(self, symbols: Array, truths: list[ChannelState] | None = None) -> dict[str, Array]:
        """For frames along the first axis, the fields of their detection records."""
        layout, symbols = self._layout, np.array(symbols, order="C")
        per_source, per_symbol = (
            (len(symbols), layout.num_sources),
            (len(symbols), layout.data_symbols),
        )
        outputs = tracking.Output(
            symbols=np.zeros((*per_source, layout.data_symbols), np.complex64),
            llr=np.zeros((*per_source, 2 * layout.data_symbols), np.float32),
            error_norm=np.zeros(per_symbol, np.float32),
            bound=np.zeros(per_symbol, np.float32),
            updated=np.zeros(per_symbol, bool),
        )
        heard, cfo = np.zeros(per_source, bool), np.zeros(per_source)
        channels = np.zeros((len(symbols), layout.num_branches, layout.num_sources), np.complex64)
        if truths is None:
            frames.detect_frames(self._setup, symbols, outputs, heard, cfo, channels)
        for index, truth in enumerate(truths or ()):
            training = frames.train(self._setup, symbols[index])
            if len(sources := training.sources):
                self._detect_with_truth(
                    symbols[index], training, truth, [o[index] for o in outputs]
                )
                heard[index, sources], cfo[index, sources] = True, training.offsets[: len(sources)]
                channels[index] = truth.channel[-1] * truth.carriers[-1] * heard[index]
        return outputs._asdict() | {"heard": heard, "cfo": cfo, "channel": channels}

    def _detect_with_truth(
        self, frame: Array, training: frames.Training, truth: ChannelState, outputs: list[Array]
    ) -> None:
        """The same loop, with nothing left for it to learn."""
        live, sources, setup = training.live, training.sources, self._setup
        whiteners = np.linalg.inv(np.linalg.cholesky(truth.noise_covariance[:, live][:, :, live]))
        channels = (whiteners @ truth.channel[:, live][:, :, sources]).astype(
            np.complex64, order="C"
        )
        data, turns = frame[setup.known.shape[1] :, live], truth.carriers[:, sources]
        loops = np.zeros((len(sources) + 1, carriers.LOOP_SIZE))
        loops[:-1, carriers.PHASE], loops[:-1, carriers.RATE] = np.angle(
            [turns[0], turns[1] / turns[0]]
        )
        p, nothing = np.eye(len(sources), dtype=np.complex64), np.zeros((0, 0), complex)
        results = []
        for part, whitener, h in zip(
            np.array_split(data, len(channels)), whiteners, channels, strict=True
        ):
            shapes = [
                (*output.shape[:-1], output.shape[-1] // len(data) * len(part))
                for output in outputs
            ]
            results.append(tracking.Output(*map(np.zeros, shapes, (o.dtype for o in outputs))))
            white = (part @ whitener.T).astype(np.complex64, order="C")
            tracker = tracking.Tracker(setup.rule, h, p, setup.state)
            tracking.track(
                tracker,
                setup.detector,
                white,
                nothing,
                nothing,
                loops,
                training.radio_of_branch,
                sources,
                results[-1],
                nothing,
            )
        for output, parts in zip(outputs, zip(*results, strict=True), strict=True):
            output[:] = np.concatenate(parts, axis=-1)

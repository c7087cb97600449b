"""Cooperative wireless sensor networks on software-defined radio.

The names in `__all__`, and `sdrwsn.testing`, are the public interface. The subpackages are private.
"""

import importlib
from typing import TYPE_CHECKING

# Names are loaded on first use, so that a relay or `--help` does not wait for Numba or Matplotlib.
_MODULES = {
    "_errors": ("InputError", "InputWarning", "RunError"),
    "_version": ("__version__",),
    "blocks.burst_gate": ("BurstGate",),
    "blocks.deframer": ("Deframer",),
    "blocks.gnuradio": ("GnuRadioSink", "GnuRadioSource"),
    "blocks.iq_file": ("IqFileSource",),
    "blocks.records": ("payload_of",),
    "blocks.relay": ("Amplifier", "Forwarder", "Limiter", "SlotGate"),
    "blocks.resample": ("Resampler",),
    "blocks.stacker": ("SlotStacker",),
    "blocks.synchroniser": ("Synchroniser",),
    "blocks.taps": ("Tap",),
    "blocks.transmit": ("BurstStream", "Framer", "Modulator", "PacketSource", "PulseShaper"),
    "config.flowgraph": ("Flowgraph",),
    "config.loading": ("load_flowgraph",),
    "detection.detectors": ("MLDetector", "MMSEDetector", "SymbolDetector", "ZFDetector"),
    "detection.linear": ("linear_detector",),
    "estimation.adaptive": ("NLMS", "RLS", "SMNLMS", "Beacon"),
    "estimation.base": ("Estimator",),
    "estimation.batch": ("MMSE", "LeastSquares"),
    "estimation.bounds": ("AutoBound", "VaryingBound"),
    "estimation.kalman.estimator": ("SMKalman",),
    "experiments.sweep.driver": ("sweep",),
    "experiments.sweep.result": ("SweepResult",),
    "iq.reader": ("IqFile", "open_iq"),
    "messages.message": ("Message",),
    "network.replay": ("replay",),
    "network.run": ("run",),
    "receiver": ("DecodeAndForward", "Detector", "Receiver"),
    "phy.constellation": ("QPSK", "Constellation"),
    "phy.pulse": ("Pulse",),
    "phy.qpsk": ("qpsk_demodulate", "qpsk_modulate"),
    "phy.relaying": ("AmplifyAndForward", "Relay"),
    "report.plots": ("plot",),
    "report.sweep_plot": ("plot_sweep",),
    "scoring.result": ("Result",),
    "stream.block": ("Block", "Chain", "Source"),
    "stream.chunk": ("Chunk", "Port"),
    "stream.edges": ("ZmqSink", "ZmqSource"),
    "stream.graph": ("Graph",),
    "sync.correlator": ("Correlator",),
    "theory.error_rates": ("bit_error_rate",),
    "theory.operations": ("operation_counts",),
    "theory.outage": ("outage_probability",),
    "theory.steady_state": ("excess_mse", "excess_mse_from_errors"),
    "theory.updates": ("update_probability", "bound_for_update_probability"),
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}

__all__ = sorted(_HOMES)

if TYPE_CHECKING:
    from sdrwsn._errors import (
        InputError as InputError,
        InputWarning as InputWarning,
        RunError as RunError,
    )
    from sdrwsn._version import __version__ as __version__
    from sdrwsn.blocks.burst_gate import BurstGate as BurstGate
    from sdrwsn.blocks.deframer import Deframer as Deframer
    from sdrwsn.blocks.gnuradio import (
        GnuRadioSink as GnuRadioSink,
        GnuRadioSource as GnuRadioSource,
    )
    from sdrwsn.blocks.iq_file import IqFileSource as IqFileSource
    from sdrwsn.blocks.records import payload_of as payload_of
    from sdrwsn.blocks.relay import (
        Amplifier as Amplifier,
        Forwarder as Forwarder,
        Limiter as Limiter,
        SlotGate as SlotGate,
    )
    from sdrwsn.blocks.resample import Resampler as Resampler
    from sdrwsn.blocks.stacker import SlotStacker as SlotStacker
    from sdrwsn.blocks.synchroniser import Synchroniser as Synchroniser
    from sdrwsn.blocks.taps import Tap as Tap
    from sdrwsn.blocks.transmit import (
        BurstStream as BurstStream,
        Framer as Framer,
        Modulator as Modulator,
        PacketSource as PacketSource,
        PulseShaper as PulseShaper,
    )
    from sdrwsn.config.flowgraph import Flowgraph as Flowgraph
    from sdrwsn.config.loading import load_flowgraph as load_flowgraph
    from sdrwsn.detection.detectors import (
        MLDetector as MLDetector,
        MMSEDetector as MMSEDetector,
        SymbolDetector as SymbolDetector,
        ZFDetector as ZFDetector,
    )
    from sdrwsn.detection.linear import linear_detector as linear_detector
    from sdrwsn.estimation.adaptive import (
        NLMS as NLMS,
        RLS as RLS,
        SMNLMS as SMNLMS,
        Beacon as Beacon,
    )
    from sdrwsn.estimation.base import Estimator as Estimator
    from sdrwsn.estimation.batch import MMSE as MMSE, LeastSquares as LeastSquares
    from sdrwsn.estimation.bounds import AutoBound as AutoBound, VaryingBound as VaryingBound
    from sdrwsn.estimation.kalman.estimator import SMKalman as SMKalman
    from sdrwsn.experiments.sweep.driver import sweep as sweep
    from sdrwsn.experiments.sweep.result import SweepResult as SweepResult
    from sdrwsn.iq.reader import IqFile as IqFile, open_iq as open_iq
    from sdrwsn.messages.message import Message as Message
    from sdrwsn.network.replay import replay as replay
    from sdrwsn.network.run import run as run
    from sdrwsn.phy.constellation import QPSK as QPSK, Constellation as Constellation
    from sdrwsn.phy.pulse import Pulse as Pulse
    from sdrwsn.phy.qpsk import qpsk_demodulate as qpsk_demodulate, qpsk_modulate as qpsk_modulate
    from sdrwsn.phy.relaying import AmplifyAndForward as AmplifyAndForward, Relay as Relay
    from sdrwsn.receiver import (
        DecodeAndForward as DecodeAndForward,
        Detector as Detector,
        Receiver as Receiver,
    )
    from sdrwsn.report.plots import plot as plot
    from sdrwsn.report.sweep_plot import plot_sweep as plot_sweep
    from sdrwsn.scoring.result import Result as Result
    from sdrwsn.stream.block import Block as Block, Chain as Chain, Source as Source
    from sdrwsn.stream.chunk import Chunk as Chunk, Port as Port
    from sdrwsn.stream.edges import ZmqSink as ZmqSink, ZmqSource as ZmqSource
    from sdrwsn.stream.graph import Graph as Graph
    from sdrwsn.sync.correlator import Correlator as Correlator
    from sdrwsn.theory.error_rates import bit_error_rate as bit_error_rate
    from sdrwsn.theory.operations import operation_counts as operation_counts
    from sdrwsn.theory.outage import outage_probability as outage_probability
    from sdrwsn.theory.steady_state import (
        excess_mse as excess_mse,
        excess_mse_from_errors as excess_mse_from_errors,
    )
    from sdrwsn.theory.updates import (
        bound_for_update_probability as bound_for_update_probability,
        update_probability as update_probability,
    )
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'sdrwsn' has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(f"sdrwsn.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return __all__

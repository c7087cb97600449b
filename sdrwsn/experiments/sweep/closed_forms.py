"""What theory says of a sweep's point, for a receiver that knows the channel. See docs/plots.md.

Each figure is the mean, over the law of the SNR, of its value on a link without fading.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np

from sdrwsn.config.flowgraph import Derived
from sdrwsn.experiments.sweep.symbol_rules import unhonoured_keys
from sdrwsn.phy.layout import Layout
from sdrwsn.theory import outage
from sdrwsn.theory.error_rates import bit_error_rate, symbol_error_rate

# At the ends, bits are as good as guessed, and never wrong. The step leaves an error under 0.1%.
_GRID_DB = np.linspace(-40, 30, 701)
_CUT_DB = -200

_Rate: TypeAlias = Callable[[float], float]
"""An error rate, given the SNR in dB."""


class _Snr(NamedTuple):
    """A `law`, or without fading the `levels` that the SNR takes, each with its chance."""

    law: outage.Law | None = None
    levels: tuple[tuple[float, float], ...] = ()
    relay_silence: float = 0.0

    def mean(self, rate: _Rate) -> float:
        if self.law is None:
            return sum(chance * rate(10 * math.log10(snr)) for snr, chance in self.levels)
        # By parts: each fall of the rate counts as often as the SNR is under it.
        middles = 10 ** (np.r_[_GRID_DB[0], (_GRID_DB[1:] + _GRID_DB[:-1]) / 2] / 10)
        return float(self.law(middles) @ -np.diff([rate(-math.inf), *map(rate, _GRID_DB)]))


def closed_forms(derived: Derived) -> dict[str, float]:
    """By figure of merit. Those that have none here are left out."""
    flowgraph, layout = derived.flowgraph, derived.layout
    if not _is_ideal(derived):
        return {}
    snr = _relayed(derived) if layout.relay_groups else _direct(derived)
    if snr is None:
        return {}
    figures = {}
    if snr.law and flowgraph.channel.fading == "block":
        threshold = 10 ** (flowgraph.receiver.outage_sinr_db / 10)
        figures["outage"] = float(snr.law(np.array(threshold)))
    if layout.coded:
        return figures
    figures["ber"] = snr.mean(_bit_errors(layout.modulation))
    if flowgraph.channel.fading == "clarke":  # Each symbol's law is known, but not a frame's.
        return figures
    figures["fer"] = min(snr.mean(_frame_errors(layout)), 1.0)
    bits_per_frame = 8 * layout.payload_bytes * (1 - figures["fer"])
    figures["goodput_bps"] = bits_per_frame * derived.sample_rate_hz / layout.cycle_samples
    if bits_per_frame and not derived.fixed_gain_relays:
        source, *relays = (10 ** (db / 10) for db in derived.tx_powers_db.values())
        power = source + (1 - snr.relay_silence) * sum(relays)
        num_symbols = layout.pilots + layout.preamble + layout.symbols
        figures["energy_per_bit"] = power * num_symbols / bits_per_frame
    return figures


def _is_ideal(derived: Derived) -> bool:
    """One source, flat links and perfect radios: no more than the symbol level has, and less."""
    channel = derived.flowgraph.channel
    if derived.network.sources > 1 or channel.fading == "trace" or derived.parts.alters_air:
        return False
    ever_off = any(range(*spec.off_cycles) for spec in derived.radios.values())
    return not (unhonoured_keys(derived) or ever_off or channel.shadowing_db or channel.source_cfo)


def _direct(derived: Derived) -> _Snr | None:
    pairs = [("source-1", antenna) for antenna in derived.topology.antennas]
    means = [_mean_snr(derived, *pair) for pair in pairs]
    if derived.flowgraph.channel.fading == "none":
        return _Snr(levels=((sum(means), 1),))
    link, *others = (derived.links[pair] for pair in pairs)
    if any(other != link for other in others):
        return None
    k_factor = 0 if link.rician_k_db is None else 10 ** (link.rician_k_db / 10)
    return _Snr(outage.rician(means[0], k_factor, len(means)))


def _relayed(derived: Derived) -> _Snr | None:
    layout, fading = derived.layout, derived.flowgraph.channel.fading
    if layout.relay_groups != (1,) or layout.num_antennas > 1 or fading == "clarke":
        return None
    source, relay, antenna = *derived.topology.transmitters, *derived.topology.antennas
    pairs = (source, relay), (relay, antenna), (source, antenna)
    if any(derived.links[pair].rician_k_db is not None for pair in pairs):
        return None
    first, second, direct = (_mean_snr(derived, *pair) for pair in pairs)
    fades, gain = fading == "block", derived.relay_gain(relay)
    if gain is None:  # It decodes, and its CRC is what decides.
        if layout.coded:
            return None
        heard = _Snr(outage.rayleigh(first)) if fades else _Snr(levels=((first, 1),))
        silence = min(heard.mean(_frame_errors(layout)), 1.0)
        law = outage.decoded(direct, second, silence) if fades else None
        return _Snr(law, ((direct, silence), (direct + second, 1 - silence)), silence)
    if gain == "auto":
        noise: float = layout.pulse.samples_per_symbol
    else:
        second, noise = second * gain**2, 1 / derived.noise_variance
    if fades:
        copy = outage.amplified(first, second, noise, fixed_gain=gain != "auto")
        return _Snr(outage.with_direct(direct, copy))
    relayed = first * second / ((first if gain == "auto" else 0) + second + noise)
    return _Snr(levels=((direct + relayed, 1),))


def _mean_snr(derived: Derived, sender: str, listener: str) -> float:
    gain_db = max(derived.links[sender, listener].gain_db, _CUT_DB) + derived.tx_powers_db[sender]
    return float(10 ** (gain_db / 10) / derived.noise_variance)


@cache
def _bit_errors(modulation: str) -> _Rate:
    return cache(lambda snr_db: bit_error_rate(modulation, snr_db))


@cache
def _symbol_errors(modulation: str) -> _Rate:
    return cache(lambda snr_db: symbol_error_rate(modulation, snr_db))


def _frame_errors(layout: Layout) -> _Rate:
    """1 - (1 - SER)^n, over the symbols that the CRC covers."""
    count = layout.field_bits // 8 * 8 / layout.constellation.bits_per_symbol
    wrong = _symbol_errors(layout.modulation)
    return lambda snr_db: -math.expm1(count * math.log1p(-wrong(snr_db)))

"""What the symbol level can honour. It lists what is allowed, so a new key starts out refused."""

from collections.abc import Iterator
from dataclasses import asdict

from sdrwsn._errors import InputError
from sdrwsn.channel.multipath import FLAT
from sdrwsn.config.faults import FaultyRadioSpec
from sdrwsn.config.flowgraph import Derived, Flowgraph
from sdrwsn.config.links import link_tables, profile_in, profile_key
from sdrwsn.config.schema import NodeRadio, Tables
from sdrwsn.experiments.sweep.grid import Grid

_HONOURED = {
    "network": {"sources", "relays", "destinations", "relay_gain", "relay_delay_cycles"}
    | {"separate_destinations", "total_power_db", "relay"},
    "frame": {"symbols", "training", "preamble", "samples_per_symbol", "code", "modulation"},
    "channel": {"snr_db", "fading", "doppler", "source_cfo", "rician_k_db", "links"}
    | {"delays_s", "powers_db", "profile"}  # While they leave the links flat.
    | {"path_loss_exponent", "reference_distance_m", "shadowing_db"}
    | {"k7", "k7_channel", "k7_reference_dbm", "k7_rssi_dbm"}
    | {"trace", "trace_rate_hz", "normalise_trace", "trace_from", "trace_to"},
    "radio": {"sample_rate_hz", "off_cycles", "tx_power_db"},
}
# These shape the waveform or matter only to real or free-running radios: set, but not varied.
_IDLE = {"pilots", "guard", "rolloff", "warmup_cycles", "frequency_hz", "preset", "ppm"}
_IDLE |= {"exact_ppm", "start_cycles", "jitter_s", "loss_samples", "start_delay_s"}
_IDLE |= {"max_latency_samples"}
_IDLE |= {"tx_gain_db", "rx_gain_db", "tx_antenna", "rx_antenna", "clock_source", "time_source"}
_DEFAULTS = Flowgraph(Tables(), "defaults").to_dict()
_REMEDY = "use --level waveform"


def check_symbol_grid(grid: Grid) -> None:
    for key, values in grid.items():
        if len(values) > 1 and key.rpartition(".")[2] in _IDLE:
            raise InputError(f"the symbol level cannot show the effect of {key}; {_REMEDY}")


def check_symbol_level(derived: Derived) -> None:
    if refused := unhonoured_keys(derived):
        raise InputError(
            f"the symbol level cannot honour {', '.join(refused)}; "
            f"{_REMEDY}, or go back to the defaults"
        )


def unhonoured_keys(derived: Derived) -> list[str]:
    return list(dict.fromkeys([*_refused_keys(derived.flowgraph), *_refused_impairments(derived)]))


def _refused_keys(flowgraph: Flowgraph) -> Iterator[str]:
    document = flowgraph.to_dict()
    for table, honoured in _HONOURED.items():
        # A radio's keys are judged once presets and each node's overrides have been applied.
        allowed = {*honoured, *_IDLE, *(NodeRadio.__struct_fields__ if table == "radio" else ())}
        for key, value in document[table].items():
            if key not in allowed and value != _DEFAULTS[table][key]:
                yield f"{table}.{key}"
    for part in Derived(flowgraph).parts.on_air:
        if not part.is_builtin or (part.options and part.key.startswith("nodes.")):
            yield part.key
    for index, link in enumerate(flowgraph.channel.links):
        if link.delay_samples:
            yield f"channel.links[{index}].delay_samples"
    for table, keys in link_tables(flowgraph.channel):
        if profile_in(keys) not in (None, FLAT):
            yield f"{table}.{profile_key(keys)}"


def _refused_impairments(derived: Derived) -> Iterator[str]:
    flowgraph, ideal = derived.flowgraph, asdict(FaultyRadioSpec())
    tables: dict[str, NodeRadio] = {f"nodes.{name}": keys for name, keys in flowgraph.nodes.items()}
    tables["radio"] = flowgraph.radio
    for spec in derived.radios.values():
        for key, value in vars(spec).items():
            if key in _IDLE or key in _HONOURED["radio"] or value == ideal[key]:
                continue
            given = [name for name, keys in tables.items() if getattr(keys, key, None) == value]
            yield f"{given[0]}.{key}" if given else f'{key} of preset "{spec.preset}"'

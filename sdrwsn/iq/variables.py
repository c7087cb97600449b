"""Which of a file's named values are its samples, its rate and its frequency."""

import re
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace

from sdrwsn._errors import InputError
from sdrwsn.iq.arrays import StoredArray, array_file_map
from sdrwsn.iq.file_map import FileMap, Overrides, valid_hertz
from sdrwsn.iq.storage import StoredFile, warn

MAX_VARIABLES = 10_000
_NAMES_SHOWN = 20
_SETTING_VALUES = 64  # Beside a longer array, one this short is a setting, such as filter taps.
_I_WORDS, _Q_WORDS = {"i", "re", "real", "inphase"}, {"q", "im", "imag", "imaginary", "quadrature"}
_RATE = re.compile(
    r"(fs|fsamp(le)?|srate|(rx|samp|sampl(e|ing))rate|sampl(e|ing)freq(uency)?)(hz)?"
)
_PERIOD = re.compile(r"dt|xdelta|sampl(e|ing)(period|interval)")
_FREQUENCY = re.compile(r"(fc|inputcenter|(cent(er|re)|carrier|rx)freq(uency)?)(hz)?")


def words_of(name: str) -> list[str]:
    """
    >>> words_of("rxData_I2 (V)"), words_of("In-phase")
    (['rx', 'data', 'i', '2', 'v'], ['inphase'])
    """
    name = re.sub(r"(?i)in[-_ ]?phase", "Inphase", name)
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-zµ]+|\d+", name)]


def component_of(name: str) -> tuple[str, tuple[str, ...]] | None:
    """Whether a name stands for "I" or for "Q", and the rest of its words."""
    words = words_of(re.sub(r"(?i)^([iq])(data|samples?|ch|val)$", r"\1 \2", name))
    is_i, is_q = bool(_I_WORDS.intersection(words)), bool(_Q_WORDS.intersection(words))
    rest = tuple(word for word in words if word not in _I_WORDS | _Q_WORDS)
    return None if is_i == is_q else ("I" if is_i else "Q", rest)


def is_setting(name: str) -> bool:
    return any(pattern.fullmatch(_key(name)) for pattern in (_RATE, _PERIOD, _FREQUENCY))


def stated_hertz(
    label: str, settings: Iterable[tuple[str, float]]
) -> tuple[float | None, float | None]:
    """The sample rate and the centre frequency among named numbers."""
    rates, frequencies = {}, {}
    for name, value in settings:
        if _RATE.fullmatch(_key(name)):
            rates[name] = value
        elif _PERIOD.fullmatch(_key(name)) and value:
            rates[name] = float(f"{1 / value:.12g}")
        elif _FREQUENCY.fullmatch(_key(name)):
            frequencies[name] = value
    return _agreed(label, rates, "--rate"), _agreed(label, frequencies, "--frequency")


def variables_file_map(
    container: str,
    file: StoredFile,
    variables: Sequence[StoredArray],
    recording: str | None,
    overrides: Overrides,
) -> FileMap:
    """`recording` names the samples' variable, or those of I and Q with a comma between."""
    arrays = [each for each in variables if each.size > 1]
    array = _named(arrays, recording) if recording else _evident(arrays)
    if array is None:
        raise _choice_error(f"{file.label}: the {container} file", arrays, recording)
    scalars = (each for each in variables if each.size == 1 and not each.is_complex)
    settings = [(each.name, _value(each)) for each in scalars if is_setting(each.name)]
    # A struct that holds another recording keeps its rate and frequency to itself.
    apart = {_struct_of(each.name) for each in arrays if each.size > _SETTING_VALUES}
    apart = {struct for struct in apart if not array.name.startswith(struct)}
    own = [setting for setting in settings if _struct_of(setting[0]) not in apart]
    sample_rate, frequency = stated_hertz(file.label, own)
    return array_file_map(
        container, file, array, overrides, sample_rate=sample_rate, frequency=frequency
    )


def too_many_variables(label: str) -> InputError:
    return InputError(
        f"{label}: holds more than {MAX_VARIABLES} variables and fields; save the samples alone"
    )


def _struct_of(name: str) -> str:
    return name[: name.rfind(".") + 1]


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.rpartition(".")[2].lower())


def _agreed(label: str, values: dict[str, float], option: str) -> float | None:
    distinct = set(filter(None, map(valid_hertz, values.values())))
    if len(distinct) > 1:
        warn(f"{label}: {' and '.join(list(values)[:_NAMES_SHOWN])} disagree; only {option} counts")
    return distinct.pop() if len(distinct) == 1 else None


def _value(scalar: StoredArray) -> float:
    with ExitStack() as opened:
        return float(scalar.start_reading(0, opened)(0, 1).item())


def _named(arrays: Sequence[StoredArray], recording: str) -> StoredArray | None:
    by_name = {each.name: each for each in arrays}
    match [by_name.get(name.strip()) for name in recording.split(",")]:
        case [array]:
            return array
        case [StoredArray() as i, StoredArray() as q]:
            return _joined(i, q)
    return None


def _joined(i: StoredArray, q: StoredArray) -> StoredArray | None:
    is_alike = (i.shape, i.by_columns, i.dtype) == (q.shape, q.by_columns, q.dtype)
    if i.is_complex or q.is_complex or not is_alike:
        return None
    return replace(i, name=f"{i.name},{q.name}", is_complex=True, parts=i.parts + q.parts)


def _evident(arrays: Sequence[StoredArray]) -> StoredArray | None:
    """The only array that holds I and Q; failing that, the only array."""
    arrays = [each for each in arrays if each.size > _SETTING_VALUES] or arrays
    halves = {half: each for each in arrays if (half := component_of(each.name))}
    pairs = [
        _joined(i, halves["Q", rest])
        for (component, rest), i in halves.items()
        if component == "I" and ("Q", rest) in halves
    ]
    iq = [*filter(None, pairs), *(each for each in arrays if each.is_complex or 2 in each.shape)]
    candidates = iq or arrays
    return candidates[0] if len(candidates) == 1 else None


def _choice_error(subject: str, arrays: Sequence[StoredArray], recording: str | None) -> InputError:
    if not arrays:
        return InputError(
            f"{subject} holds no numeric array; save the samples as a plain vector or matrix, "
            "not in a cell, table or object"
        )
    longest = sorted(arrays, key=lambda each: -each.size)[:_NAMES_SHOWN]
    listed = ", ".join(
        f"{each.name} ({'x'.join(map(str, each.shape))} {'complex' if each.is_complex else 'real'})"
        for each in longest
    )
    problem = f"has no array {recording!r}" if recording else "holds several arrays"
    return InputError(
        f"{subject} {problem}; pass --recording NAME (recording= in Python), or two real arrays "
        f"of one shape and type as I,Q, from: {listed}"
    )

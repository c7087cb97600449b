"""Linking once, and hand-written LLVM with its portable path."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from llvmlite import binding
from support import ROOT

import sdrwsn
from sdrwsn import _jit, _linking
from sdrwsn.estimation.kernels import run
from sdrwsn.phy import coding
from sdrwsn.phy.viterbi import viterbi


def uncached(function):
    compiled = _jit.kernel(function)
    compiled.cache, compiled._cache = None, numba.core.caching.NullCache()
    return compiled


def doubling(emit, needs=""):
    """A kernel that gives 2x by the portable path."""

    @_jit.hand_written(emit, needs)
    def double(x: int) -> int:
        return 2 * x

    return uncached(lambda x: double(x))


def triple(context, builder, signature, values):
    return builder.mul(values[0], values[0].type(3))


def numba_has_changed(*_):
    raise AttributeError


def llvm_has_changed(context, builder, signature, values):
    return builder.fmul(values[0], values[0])  # Of integers, which the parser refuses.


@pytest.mark.parametrize(
    ("emit", "needs", "answer"),
    [
        (triple, "", 15),
        (triple, "another-processors", 10),
        (numba_has_changed, "", 10),
        (llvm_has_changed, "", 10),
    ],
)
def test_hand_written_llvm_runs_only_where_it_can(emit, needs, answer):
    assert doubling(emit, needs)(5) == answer


def test_a_numba_that_cannot_link_once_compiles_in_its_own_way(monkeypatch):
    monkeypatch.setattr(_linking, "_deferring", numba_has_changed)
    assert uncached(lambda x: x + 1)(1) == 2


def test_a_mistake_in_a_kernel_is_reported():
    with pytest.raises(numba.TypingError, match="no_such_field"):
        uncached(lambda x: x.no_such_field)(1)


def test_parts_become_machine_code_only_inside_their_kernel_and_still_serve_others(capsys):
    @_jit.part
    def blank(count):
        print("making", count)
        return np.zeros(count, np.int8)

    inner = uncached(lambda count: len(blank(count)))
    assert uncached(lambda count: inner(count) + 1)(2) == 3
    assert capsys.readouterr().out == "making 2\n"
    (compiled,) = blank.overloads.values()
    assert not compiled.library._is_built
    assert not inner.signatures
    assert blank(1).tolist() == [0]
    assert numba.njit(lambda count: np.zeros(count, np.int8))(2).tolist() == [0, 0]


def test_the_hand_written_kernels_are_not_falling_back_here():
    if not binding.get_host_cpu_features().get("avx2") or numba.config.CPU_NAME:
        pytest.skip("they are for AVX2")
    sdrwsn.NLMS(1, 1, dtype=np.complex64).update([1], [1])
    coding.decode(np.ones((1, 14)))
    for kernel, mark in [(run, "llvm.masked.load"), (viterbi, "bitcast <8 x i1>")]:
        library = next(iter(kernel.overloads.values())).library
        assert mark in str(library._get_module_for_linking())


@pytest.mark.slow
def test_the_portable_path_passes_the_same_tests_on_a_generic_processor():
    files = ["tests/estimation/test_estimators.py", "tests/phy/test_coding.py"]
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-m", "not slow", *files],
        cwd=ROOT,
        env=os.environ | {"NUMBA_CPU_NAME": "generic"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout

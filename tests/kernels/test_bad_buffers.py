"""The extension refuses whatever would make it read or write out of bounds."""

import numpy as np
import pytest
import scipy.sparse

from lsketch import kernels

pytestmark = pytest.mark.usefixtures("compiled")


def floats(*shape):
    return np.random.default_rng(0).random(shape, np.float32)


def sound_calls():
    """Arguments with which each function of the extension works, after the first two."""
    a = floats(9, 7)
    s = scipy.sparse.random_array((9, 7), density=0.5, format="csr", dtype=np.float32, rng=0)
    csr = s.data, s.indices, s.indptr, 7
    results = floats(5, 9), floats(4), floats(3, 7), floats(3, 2), np.zeros(4)
    return {
        "times": (a, floats(2, 7), 1, floats(2, 9)),
        "rough_iterations": (a, floats(2, 9), 1, 1, 1e5, floats(2, 7)),
        "basis": (floats(2, 9), floats(2, 9), np.zeros((2, 2))),
        "project": (a, floats(4, 7), floats(2, 7), 1, 3, *results),
        "sketch": (floats(9, 5), *csr, floats(7, 5)),
        "row_energies": (np.ones((9, 7), np.uint8), np.zeros(9)),
        "fix_signs": (floats(9, 2), floats(2, 7), floats(9, 2), floats(2, 7)),
        "sparse_products": (*csr, np.array([0, 9]), 1.0, floats(7, 2), floats(9, 2), floats(7, 2)),
    }


def spoiled(x):
    """Arguments that are wrong in place of `x`."""
    yield "text"
    if isinstance(x, int):
        yield from (-2, 2**50, 2**70)
    if not isinstance(x, np.ndarray):
        return
    yield from (x[..., :-1], x[None, None], x.flat[0], x.astype(np.int16), x.astype(complex))
    yield x.astype(object)
    if x.itemsize > 1:
        yield x.astype(x.dtype.newbyteorder())
        yield np.frombuffer(bytearray(x.nbytes + 1), x.dtype, offset=1).reshape(x.shape)
    if x.ndim == 2:
        yield x[:-1]


def call(name, *arguments, threads=1):
    return getattr(kernels.native, name)(kernels._level - 1, threads, *arguments)


@pytest.mark.parametrize("name", sound_calls())
def test_each_wrong_argument_is_refused(name):
    sound = sound_calls()[name]
    call(name, *sound)
    wrong_calls = [sound[:-1], (*sound, 0)]
    for place, argument in enumerate(sound):
        wrong_calls += [(*sound[:place], x, *sound[place + 1 :]) for x in spoiled(argument)]
    if name == "row_energies":  # Its result has no axis for the columns, so any number will do.
        wrong_calls = [x for x in wrong_calls if np.shape(x[0]) != (9, 6)]
    for arguments in wrong_calls:
        with pytest.raises((ValueError, TypeError, OverflowError, BufferError)):
            call(name, *arguments)


@pytest.mark.parametrize("name", sound_calls())
def test_a_result_must_be_writable_and_contiguous(name):
    *inputs, result = sound_calls()[name]
    with pytest.raises(ValueError, match="contiguous"):
        call(name, *inputs, result[..., ::-1])
    result.flags.writeable = False
    with pytest.raises(ValueError, match="read-only"):
        call(name, *inputs, result)


def test_an_instruction_set_that_the_processor_lacks_is_refused():
    with pytest.raises(ValueError, match="instruction set"):
        kernels.native.times(kernels.native.best_set() + 1, 1, *sound_calls()["times"])


def test_a_huge_view_is_out_of_memory():
    a = np.broadcast_to(np.uint8(1), (1, 2**40 - 1))
    with pytest.raises(MemoryError):
        call("times", a, np.broadcast_to(np.float32(1), (2**16, a.shape[1])), -1, floats(2**16, 1))


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("value", [-1, 10_000, -(2**31), 2**31 - 1])
@pytest.mark.parametrize("part", ["indices", "indptr"])
def test_an_index_out_of_range_is_refused_wherever_it_is(part, value, threads):
    a = scipy.sparse.random_array((40, 30), density=0.3, format="csr", dtype=np.float32, rng=0)
    cuts, x, y, z = np.arange(0, 41, 5), floats(30, 3), floats(40, 3), floats(30, 3)
    for place in 0, 1, 17, -1:
        b = a.copy()
        getattr(b, part)[place] = value
        csr = b.data, b.indices, b.indptr, 30
        for blocks in (x, y, None), (None, y, z), (x, None, z):
            with pytest.raises(ValueError, match="index out of range"):
                call("sparse_products", *csr, cuts, 1, *blocks, threads=threads)
        with pytest.raises(ValueError, match="index out of range"):
            call("sketch", y, *csr, z, threads=threads)

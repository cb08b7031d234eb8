import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mpcbench.adapters import Adapter, Plan, Solver, prepare, to_jax, to_numpy, to_torch
from mpcbench.problems import get_problem

torch = pytest.importorskip("torch")

FINE = 1 + 2.0**-40


def table():
    return FINE + np.arange(12.0).reshape(3, 4)


def read_only():
    array = table()
    array.flags.writeable = False
    return array


def unaligned():
    array = np.zeros(97, np.uint8)[1:].view(np.float64).reshape(3, 4)
    array[:] = table()
    assert not array.flags.aligned
    return array


# name: (the array, its values)
AWKWARD = {
    "transposed": lambda: (table().T, table().T),
    "sliced": lambda: (table()[:, 1::2], table()[:, 1::2]),
    "reversed": lambda: (table()[::-1], table()[::-1]),
    "broadcast": lambda: (np.broadcast_to(table()[0], (2, 4)), table()[[0, 0]]),
    "read-only": lambda: (read_only(), table()),
    "unaligned": lambda: (unaligned(), table()),
    "big-endian": lambda: (table().astype(">f8"), table()),
    "scalar": lambda: (np.array(FINE), np.array(FINE)),
    "empty": lambda: (table()[:0], table()[:0]),
    "jax": lambda: (jnp.asarray(table()).T, table().T),
    "tensor transposed": lambda: (torch.tensor(table()).T, table().T),
    "tensor sliced": lambda: (torch.tensor(table())[1:, ::2], table()[1:, ::2]),
    "tensor broadcast": lambda: (torch.tensor(table())[0].expand(2, 4), table()[[0, 0]]),
    "tensor with gradient": lambda: (torch.tensor(table(), requires_grad=True) * 1, table()),
}


@pytest.mark.parametrize("convert", [to_numpy, to_jax, to_torch])
@pytest.mark.parametrize("kind", AWKWARD)
def test_awkward_arrays_keep_their_values(convert, kind):
    array, expected = AWKWARD[kind]()
    result = np.asarray(convert(array))
    assert (result.shape, result.itemsize) == (expected.shape, 8)
    np.testing.assert_array_equal(result, expected)


@pytest.mark.parametrize("kind", ["transposed", "sliced", "tensor transposed", "tensor sliced"])
def test_strided_memory_is_shared(kind):
    array, _ = AWKWARD[kind]()
    assert np.shares_memory(to_torch(array).numpy(), to_numpy(array))


def test_dense_memory_is_shared_with_jax():
    tensor = torch.tensor(table(), requires_grad=True)
    array = to_jax(tensor)
    assert array.unsafe_buffer_pointer() == tensor.data_ptr() == to_numpy(array).ctypes.data


@pytest.mark.parametrize("kind", ["read-only", "jax", "broadcast"])
def test_a_tensor_cannot_write_to_immutable_memory(kind):
    array, expected = AWKWARD[kind]()
    to_torch(array).zero_()
    np.testing.assert_array_equal(array, expected)


@pytest.mark.parametrize("source", [np.array, lambda x: torch.tensor(x, dtype=torch.float64)])
def test_float64_is_never_narrowed_in_silence(source):
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        to_jax(source([FINE]))


def test_an_adapter_that_overwrites_its_input_harms_no_other():
    spec = get_problem("qp-small", horizon=2, episode_length=1, batch=2)
    instance, seen = spec.sample(0), []

    def solve(x0, params, guess):
        seen.append([tensor.clone() for tensor in (x0, params["A"], params["q"])])
        for tensor in (x0, guess, *params.values()):
            tensor.zero_()
        return Plan(x0[:, None].expand(-1, 3, -1), guess)

    for name in ("first", "second"):
        prepare(Adapter(name, "torch", lambda model, budget: Solver(solve)), spec, instance).loss()
    fresh = spec.sample(0)
    for got, expected in zip(
        seen[1], (fresh.x0, fresh.shared["A"], fresh.learned["q"]), strict=True
    ):
        np.testing.assert_array_equal(got, expected)

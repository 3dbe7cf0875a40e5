"""What jdse asks of XLA: full precision, and hints for a CPU that change no result."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# These are no stable interface of XLA, so they are used only where they have been tested.
# JAX 0.12 takes them all, but is as fast without.
_IS_TESTED = jax.__version_info__[:2] == (0, 10)
_TESTED_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # Each core has a task of its own, so handing parts of one to other threads only costs.
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    # XLA's matrix library is quick at products, but slow at the sums that it would also be given.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
COMPILER_OPTIONS: dict[str, Any] = _TESTED_OPTIONS if _IS_TESTED else {}
# XLA's newer emitters keep half a megabyte for each kernel, and a sparse filter has 1,500. The
# older ones also compile in two thirds of the time, and their code is only a few percent slower.
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False} if _IS_TESTED else {}
LONG_PROGRAM_OPTIONS = COMPILER_OPTIONS | _OLDER_EMITTERS
_LONGEST_IN_KERNEL = 2000


def full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Ask for every bit in the function's products. A GPU would round float32 to TF32's ten."""

    @wraps(function)
    def precise(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **named)

    return precise


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def computed_once(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a function whose result is read often. XLA would compute it again for each reader."""
    return as_one_kernel(function, *arguments)


computed_once.defjvp(jax.jvp)


def transposed_copy(matrix: jax.Array) -> jax.Array:
    """XLA hands a product with a mere view to another thread, which costs more than a small one."""
    return jax.lax.optimization_barrier(matrix.T.ravel()).reshape(matrix.T.shape)


def as_one_kernel(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a function of plain array operations, without XLA's cost of dispatching each one.

    On a small grid that cost is larger than the arithmetic. The first result must be of floats.
    """

    def using_every_argument(*arguments: Any) -> tuple[Result, Any]:
        # XLA aborts on such a kernel if an argument is never read, or if its only result is large.
        leaves = jax.tree.leaves(arguments)
        return function(*arguments), sum(leaf.ravel()[:1].any().astype(int) for leaf in leaves)

    def hinted(*arguments: Any) -> Result:
        # A constant argument would be copied into the kernel, and so never be read.
        result, read = jax.jit(using_every_argument)(*jax.lax.optimization_barrier(arguments))
        (first, *others), tree = jax.tree.flatten(result)
        # The hint attaches to the call that made a value, so one value is enough.
        first = set_xla_metadata(first, inlineable="false", xla_cpu_small_call="true")
        # XLA keeps a product with 0.0.
        return jax.tree.unflatten(tree, [first + 0.0 * read.astype(first.dtype), *others])

    @custom_vmap
    def alone(*arguments: Any) -> Result:
        return jax.lax.platform_dependent(*arguments, cpu=hinted, default=function)

    @alone.def_vmap
    def in_a_batch(size: int, is_batched: list, *arguments: Any) -> tuple[Result, Any]:
        axes = jax.tree.map(lambda batched: 0 if batched else None, tuple(is_batched))
        result = jax.vmap(function, axes, axis_size=size)(*arguments)
        return result, jax.tree.map(lambda _: True, result)

    # A batch or a long sum goes to XLA's matrix library, which such a kernel cannot call.
    longest = max(max(np.shape(leaf), default=1) for leaf in jax.tree.leaves(arguments))
    return (alone if _IS_TESTED and longest <= _LONGEST_IN_KERNEL else function)(*arguments)

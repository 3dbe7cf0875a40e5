"""What jdse asks of XLA: full precision, and hints for a CPU that change no result."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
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
    # XLA's matrix library is quick at products, but slow at the sums that it would also be given.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
COMPILER_OPTIONS: dict[str, Any] = _TESTED_OPTIONS if _IS_TESTED else {}


def full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Ask for every bit in the function's products. A GPU would round float32 to TF32's ten."""

    @wraps(function)
    def precise(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **named)

    return precise


def as_one_kernel(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a function of plain array operations, without XLA's cost of dispatching each one.

    On a small grid that cost is larger than the arithmetic. The first result must be of floats.
    """

    def using_every_argument(*arguments: Any) -> Result:
        # XLA aborts on such a kernel if an argument is never read. It keeps a product with 0.0.
        (first, *others), tree = jax.tree.flatten(function(*arguments))
        read = sum(
            leaf.ravel()[:1].any().astype(first.dtype) for leaf in jax.tree.leaves(arguments)
        )
        return jax.tree.unflatten(tree, [first + 0.0 * read, *others])

    def hinted(*arguments: Any) -> Result:
        (first, *others), tree = jax.tree.flatten(jax.jit(using_every_argument)(*arguments))
        # The hint attaches to the call that made a value, so one value is enough.
        first = set_xla_metadata(first, inlineable="false", xla_cpu_small_call="true")
        return jax.tree.unflatten(tree, [first, *others])

    if not _IS_TESTED:
        return function(*arguments)
    return jax.lax.platform_dependent(*arguments, cpu=hinted, default=function)

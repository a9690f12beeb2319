"""The largest errors of the kernel's elementary functions, in units of the last place.

python -m benchmarks.elementary
"""

import jax
import numpy as np
from jax import lax
from scipy import special

from benchmarks import harness
from jaxcd._kernel.runs import Batching, alone

# Each function in NumPy's long double, and the sizes of the arguments that it is tried at.
FUNCTIONS = {
    "exp": (np.exp, 1e-9, 710),
    "exp2": (np.exp2, 1e-9, 1024),
    "expm1": (np.expm1, 1e-30, 710),
    "log": (np.log, 1e-300, 1e300),
    "log1p": (np.log1p, 1e-30, 1e30),
    "logistic": (lambda x: 1 / (1 + np.exp(-x)), 1e-9, 710),
    "tanh": (np.tanh, 1e-30, 30),
    "sinh": (np.sinh, 1e-30, 711),
    "cosh": (np.cosh, 1e-9, 711),
    "asinh": (np.arcsinh, 1e-30, 1e300),
    "acosh": (np.arccosh, 1, 1e300),
    "atanh": (np.arctanh, 1e-30, 1),
    "pow": (lambda x: x ** np.longdouble(2.5), 1e-15, 1e15),
    "erf_inv": (lambda x: special.erfinv(x.astype(float)), 1e-30, 1),
}


def arguments(least, most, dtype, count):
    """Spread over all sizes, over the usual ones, and towards 1 from both sides."""
    rng, info = np.random.default_rng(0), np.finfo(dtype)
    least, most = max(least, float(info.tiny)), min(most, float(info.max))
    sizes = np.exp(rng.uniform(np.log(least), np.log(most), count))
    usual = rng.uniform(0, min(most, 4), count)
    near_one = 1 + rng.choice([-1, 1], count) * info.eps ** rng.uniform(0, 1, count)
    sizes = np.concatenate([sizes, usual, near_one])
    return np.concatenate([sizes, -sizes]).astype(dtype)


def errors(dtype, count):
    """Results that are not normal numbers are left out, since subnormal ones are flushed."""
    points = {name: arguments(*row[1:], dtype, count) for name, row in FUNCTIONS.items()}

    def results(points):
        functions = {name: getattr(lax, name) for name in points} | {"pow": lambda x: x**2.5}
        kernel = Batching(np.dtype(dtype), "kernel")
        return alone(lambda: {name: functions[name](x) for name, x in points.items()}, kernel)

    found, largest, info = jax.jit(results)(points), {}, np.finfo(dtype)
    for name, x in points.items():
        with np.errstate(all="ignore"):
            exact = FUNCTIONS[name][0](x.astype(np.longdouble))
            normal = (abs(exact) > 4 * info.tiny) & (abs(exact) < info.max)
            error = abs(np.asarray(found[name]) - exact) / np.spacing(abs(exact).astype(dtype))
        largest[name] = float(error[normal].max())
    return largest


def main():
    jax.config.update("jax_enable_x64", True)
    found = {name: errors(np.dtype(name).type, 10**6) for name in ("float32", "float64")}
    rows = [[name, *(f"{error:.1f}" for error in row.values())] for name, row in found.items()]
    print(harness.table(["", *FUNCTIONS], rows))


if __name__ == "__main__":
    main()

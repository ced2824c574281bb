"""Fit the polynomials that the kernels use, and print them as kernels/coefficients.h.

python tools/fit_polynomials.py > gpu_rbergomi/kernels/coefficients.h
"""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass

import mpmath as mp

mp.mp.dps = 60

# These three must match black.h.
MILLS_SHIFT = mp.mpf("4.5")
MILLS_SCALE = mp.mpf(8)
MILLS_LOWEST = mp.mpf("-0.5")


@dataclass(frozen=True)
class Fit:
    name: str
    formula: str
    function: Callable[[mp.mpf], mp.mpf]
    interval: tuple[mp.mpf, mp.mpf]
    terms: dict[str, int]
    integrate: bool = False  # `function` is the derivative of what is wanted, which is 0 at -1


def mills_slope(v: mp.mpf) -> mp.mpf:
    """dR/dv. The kernel takes differences of R, so it is the slope that must be accurate."""
    z = MILLS_SCALE / (v + 1) - MILLS_SHIFT
    return (1 - z * mp.ncdf(-z) / mp.npdf(z)) * (z + MILLS_SHIFT) ** 2 / MILLS_SCALE


def quantile_ratio(v: mp.mpf) -> mp.mpf:
    """The normal quantile of (1 + x) / 2, over x. normals.h defines v."""
    x = mp.sqrt(-mp.expm1(10 - 29 / (v + mp.mpf("1.9"))))
    return mp.sqrt(2) * mp.erfinv(x) / x


def of_root(function: Callable[[mp.mpf], mp.mpf]) -> Callable[[mp.mpf], mp.mpf]:
    return lambda square: function(mp.sqrt(square))


QUARTER = (mp.mpf(0), mp.mpf("0.25"))
FITS = [
    Fit(
        "exp2_even",
        "cosh(r ln 2) in powers of r^2, |r| <= 1/2",
        of_root(lambda r: mp.cosh(r * mp.ln2)),
        QUARTER,
        {"float": 3, "double": 6},
    ),
    Fit(
        "exp2_odd",
        "sinh(r ln 2) / r in powers of r^2, |r| <= 1/2",
        of_root(lambda r: mp.sinh(r * mp.ln2) / r),
        QUARTER,
        {"float": 3, "double": 6},
    ),
    Fit(
        "exp2_ratio",
        "(2^r - 1) / r, |r| <= 1/2",
        lambda r: mp.expm1(r * mp.ln2) / r if r else mp.ln2,
        (mp.mpf(-0.5), mp.mpf(0.5)),
        {"float": 6, "double": 11},
    ),
    Fit(
        "log_ratio",
        "log2(1 + f) / f, 1 + f in [sqrt(1/2), sqrt(2)]",
        lambda f: mp.log1p(f) / f / mp.ln2,
        (mp.sqrt(0.5) - 1, mp.sqrt(2) - 1),
        {"float": 9, "double": 20},
    ),
    Fit(
        "cos_pi",
        "cos(pi x) in powers of x^2, |x| <= 1/2",
        of_root(mp.cospi),
        QUARTER,
        {"float": 5, "double": 9},
    ),
    Fit(
        "sin_pi",
        "sin(pi x) / x in powers of x^2, |x| <= 1/2",
        of_root(lambda x: mp.sinpi(x) / x),
        QUARTER,
        {"float": 5, "double": 9},
    ),
    Fit(
        "quantile_ratio",
        "N^-1((1 + x) / 2) / x in powers of v = 29 / (10 - ln(1 - x^2)) - 1.9",
        quantile_ratio,
        (mp.mpf("-0.98"), mp.mpf(1)),
        {"float": 13, "double": 27},
    ),
    Fit(
        "mills_ratio",
        "N(-z) / n(z) in powers of v = 8 / (z + 4.5) - 1, z >= -1/2",
        mills_slope,
        (mp.mpf(-1), MILLS_SCALE / (MILLS_LOWEST + MILLS_SHIFT) - 1),
        {"float": 11, "double": 24},
        integrate=True,
    ),
]


def chebyshev(fit: Fit, terms: int) -> tuple[list[mp.mpf], mp.mpf]:
    """Interpolate at Chebyshev nodes. Gives coefficients, lowest power first, and the error."""
    low, high = fit.interval

    def nodes(count: int) -> list[mp.mpf]:
        angles = [(i + mp.mpf(0.5)) / count for i in range(count)]
        return [low + (high - low) * (1 + mp.cospi(angle)) / 2 for angle in angles]

    powers = mp.matrix([[x**power for power in range(terms)] for x in nodes(terms)])
    solution = list(mp.lu_solve(powers, [fit.function(x) for x in nodes(terms)]))
    error = max(
        abs(sum(c * x**power for power, c in enumerate(solution)) - fit.function(x))
        for x in nodes(200)
    )
    if fit.integrate:
        solution = [c / (power + 1) for power, c in enumerate(solution)]
        solution.insert(0, sum(c * (-1) ** power for power, c in enumerate(solution)))
    return solution, error


def main() -> None:
    print("// Written by tools/fit_polynomials.py. Lowest power first.")
    print('#pragma once\n#include "platform.h"\n\nnamespace rb {\n')
    print("template <class Real, int Terms>\nstruct Polynomial {\n  Real coefficients[Terms];\n};")
    for fit in FITS:
        print(f"\n// {fit.formula}")
        for real, terms in fit.terms.items():
            coefficients, error = chebyshev(fit, terms)
            style = "{:.9e}f" if real == "float" else "{:.17e}"
            body = ", ".join(style.format(float(c)) for c in coefficients)
            what = "error of the slope" if fit.integrate else "error"
            signature = f"Polynomial<{real}, {len(coefficients)}> {fit.name}({real})"
            print(f"RB_INLINE {signature} {{  // {what} {float(error):.0e}")
            print(
                textwrap.fill(
                    f"return {{{{{body}}}}};", 100, initial_indent="  ", subsequent_indent=" " * 11
                )
            )
            print("}")
    print("\n}  // namespace rb")


if __name__ == "__main__":
    main()

"""Diffusions on which plain Euler steps go wrong, each with a time step and its true value."""

import math

import numpy as np
from scipy.integrate import quad
from scipy.special import erf, erfi
from sparsezv.diffusions import Diffusion

WALLS = "reflecting", "absorbing"
RADIUS = "sqrt(x^2 + y^2)"


def _square_exit_time(x, y):
    """From the unit square, with unit noise."""
    k = np.arange(1, 200, 2) * np.pi
    return x * (1 - x) - float(
        (8 / k**3 * np.sin(k * x)) @ (np.cosh(k * (y - 0.5)) / np.cosh(k / 2))
    )


def _wedge(angle, radius):
    """The chance of reaching the unit circle before the axes, inside the three quadrants from
    `angle` 0 to 3 pi / 2."""
    return (
        2
        / math.pi
        * math.atan2(2 * radius ** (2 / 3) * math.sin(2 * angle / 3), 1 - radius ** (4 / 3))
    )


def hard_cases():
    ou_time = quad(lambda x: math.exp(2 * x * x) * erf(x * 2**0.5), 0, 1)[0] * (math.pi / 2) ** 0.5
    square, cube, far = [(-1.2, 1.2)] * 2, [(-1.2, 1.2)] * 3, [(-8, 8)] * 2
    return {
        "A stop region": (
            Diffusion(0, 1, box=(0, 2), start=0.5, stop="x >= 1", running=1),
            0.01,
            0.25,
        ),
        "A thin stop region": (
            Diffusion(0, 1, box=(0, 2), start=0.5, stop="abs(x - 1.001) <= 0.001", running=1),
            0.01,
            0.25,
        ),
        "A start beside a face": (Diffusion(0, 1, box=(0, 1), start=0.01, running=1), 0.01, 0.0099),
        "A box narrower than a step": (
            Diffusion(0, 1, box=(0, 0.1), start=0.05, running=1),
            0.1,
            0.0025,
        ),
        "Ornstein-Uhlenbeck, exit time": (
            Diffusion("-2 * x", 1, box=(-1, 1), start=0, running=1),
            0.04,
            ou_time,
        ),
        "Ornstein-Uhlenbeck, exit side": (
            Diffusion("-2 * x", 1, box=(0, 1.3), start=0.5, terminal="x > 1"),
            0.04,
            erfi(0.5 * 2**0.5) / erfi(1.3 * 2**0.5),
        ),
        "Ornstein-Uhlenbeck, second moment": (
            Diffusion("-3 * x", 1, box=(-9, 9), start=1, terminal="x^2", horizon=1),
            0.1,
            math.exp(-6) - math.expm1(-6) / 6,
        ),
        "Wright-Fisher, fixation time": (
            Diffusion(0, "sqrt(x * (1 - x))", box=(0, 1), start=0.3, running=1),
            0.02,
            -2 * (0.3 * math.log(0.3) + 0.7 * math.log(0.7)),
        ),
        "Geometric noise, discounted": (  # the value is a power of x
            Diffusion("x / 2", "x", box=(0, 2), start=1, terminal="x > 1", discount=2),
            0.04,
            0.25,
        ),
        "Noise that jumps": (
            Diffusion(0, "x < 0 ? 1 : 2", box=(-1, 1), start=0, running=1),
            0.01,
            0.625,
        ),
        "Reflection against a drift": (
            Diffusion(-1, 1, box=(0, 1), start=0, boundaries=WALLS, running=1),
            0.04,
            math.expm1(2) / 2 - 1,
        ),
        "2D, a ring, with varying noise": (  # a change of time keeps the chance
            Diffusion(
                0,
                "1 + x / 2",
                box=square,
                start=(0.4, 0),
                terminal=f"{RADIUS} <= 0.2",
                stop=f"{RADIUS} <= 0.2 | {RADIUS} >= 1",
            ),
            0.02,
            math.log(0.4) / math.log(0.2),
        ),
        "2D, a tilted square": (
            Diffusion(
                0,
                1,
                box=square,
                start=(0.3 * 2**0.5, 0),
                running=1,
                stop="abs(x) + abs(y) >= sqrt(0.5)",
            ),
            0.02,
            _square_exit_time(0.2, 0.2),
        ),
        "2D, round a corner": (
            Diffusion(
                0,
                1,
                box=square,
                start=(-0.2, 0.2),
                terminal=f"{RADIUS} >= 1",
                stop=f"x >= 0 & y <= 0 | {RADIUS} >= 1",
            ),
            0.02,
            _wedge(0.75 * math.pi, 0.2 * 2**0.5),
        ),
        "2D, correlated, where a face is met": (  # y - 0.8 x does not feel the walls
            Diffusion(
                0,
                [[1, 0], [0.8, 0.6]],
                box=[(0, 1), (-8, 8)],
                start=(0.5, 0),
                terminal="x >= 1 ? y + 8 : 0",
            ),
            0.02,
            (8 + 0.8 * 0.5) / 2,
        ),
        "2D, a spiral": (
            Diffusion(
                ["-x - 3 * y", "3 * x - y"],
                "sqrt(1 + (x^2 + y^2) / 4)",
                box=far,
                start=(1, 0),
                terminal="x^2 + y^2",
                horizon=1,
            ),
            0.02,
            4 / 3 - math.exp(-1.5) / 3,
        ),
        "3D, a ball": (
            Diffusion(
                ["-x", "-y", "-z"],
                1,
                box=cube,
                start=(0.3, 0.2, 0.1),
                stop="x^2 + y^2 + z^2 >= 1",
                running=1,
            ),
            0.02,
            quad(
                lambda r: (
                    2 * math.exp(r * r) / r**2 * quad(lambda s: s * s * math.exp(-s * s), 0, r)[0]
                ),
                0.14**0.5,
                1,
            )[0],
        ),
        "3D, along an edge": (
            Diffusion(
                0,
                1,
                box=cube,
                start=(-0.2, 0.2, 0),
                terminal=f"{RADIUS} >= 1",
                stop=f"x >= 0 & y <= 0 | {RADIUS} >= 1",
                boundaries="reflecting",
            ),
            0.02,
            _wedge(0.75 * math.pi, 0.2 * 2**0.5),
        ),
    }

"""A picture of each kind of result. Matplotlib is imported only when one is drawn."""

import io
import math
from collections.abc import Mapping, Sequence
from functools import singledispatch
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sparsezv.errors import InputError
from sparsezv.exact.curves import Curve
from sparsezv.io.files import PathLike, replacing
from sparsezv.runtime.display import printable
from sparsezv.sampling.adaptive import Learned
from sparsezv.sampling.diagnostics.derivatives import Surface
from sparsezv.sampling.diagnostics.growth import Growth
from sparsezv.sampling.diagnostics.ranking import Ranking
from sparsezv.sampling.diagnostics.rarity import Robustness
from sparsezv.sampling.results import Check, Estimate
from sparsezv.studies.sensitivity import Sensitivities
from sparsezv.studies.sweeps import Sweep
from sparsezv.studies.uncertain import Uncertainty

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BLUE, _ORANGE, _GREY = "#1f5fa8", "#d9730d", "#666666"
_MOST_PANELS, _MOST_BARS = 24, 15  # chosen for legibility
_Z = 1.96  # the normal quantile for a two-sided 95% interval


def checked_path(path: PathLike) -> Path:
    if (path := Path(path)).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"cannot draw {path}: the suffix must be .png, .svg or .pdf")
    return path


def plot(result: Any, path: PathLike | None = None, *, ax: "Axes | None" = None) -> "Figure":
    """Draw a curve, an estimate, a check, a ranking, a variance growth, a learning curve,
    sensitivities, a sweep, an uncertainty, a robustness study or a response surface. Several, in a
    dictionary by title, get a panel each, as do the measures of a sweep or an uncertainty.

    The figure is returned, and written to `path` (.png, .svg or .pdf) if one is given. `ax` takes
    one result into a figure of your own.
    """
    from matplotlib.figure import Figure

    titled = dict(result) if isinstance(result, Mapping) else {getattr(result, "title", ""): result}
    titled = dict(panel for each in titled.items() for panel in _panels(*each))
    if not 0 < len(titled) <= (1 if ax else _MOST_PANELS):
        raise InputError(
            f"a picture holds 1 to {1 if ax else _MOST_PANELS} results, not {len(titled)}"
        )
    columns = min(len(titled), 2)
    rows = math.ceil(len(titled) / columns)
    figure: Any = ax.figure if ax else Figure((6.6 * columns, 3.8 * rows), layout="constrained")
    for i, (title, each) in enumerate(titled.items(), 1):
        axes = ax or figure.add_subplot(rows, columns, i)
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
        axes.set_axisbelow(True)
        axes.set_title(_text(title), loc="left", fontsize=11)
        _draw(each, axes)
    if path is not None:
        with replacing(path := checked_path(path)) as stream:
            stream.write(rendered(figure, path.suffix[1:].lower()))
    # Without pyplot, a notebook does not know how to show a figure.
    figure._repr_svg_ = lambda: rendered(figure, "svg").decode()
    result_figure: Figure = figure
    return result_figure


def _panels(title: str, result: Any) -> list[tuple[str, Any]]:
    if isinstance(result, Sweep | Uncertainty):
        names = result.values if isinstance(result, Sweep) else result.mean
        return [(f"{title}: " * bool(title) + name, (result, name)) for name in names]
    return [(title, result)]


def rendered(figure: "Figure", kind: str) -> bytes:
    figure.savefig(stream := io.BytesIO(), format=kind, dpi=150)
    return stream.getvalue()


def _text(name: object) -> str:
    return printable(str(name))[:80].replace("$", r"\$")


def _scale(values: ArrayLike) -> str:
    finite = np.asarray(values, float)[np.isfinite(values)]
    positive = finite[finite > 0]
    is_wide = positive.size and positive.max() > 50 * positive.min()  # the least is under 2% high
    return "log" if is_wide and finite.min() >= 0 else "linear"


def _scales(x: Any, y: Any) -> tuple[str, str]:
    even = x.size > 2 and np.ptp(np.diff(x)) <= 1e-9 * np.ptp(x)
    return "linear" if even else _scale(x), _scale(y)


def _line(
    ax: "Axes",
    x: Any,
    y: Any,
    labels: tuple[str, str],
    scales: tuple[str, str] | None = None,
    **style: Any,
) -> None:
    x, y = np.asarray(x, float), np.asarray(y, float)
    scales = scales or _scales(x, y)
    shown = np.isfinite(y) & ((x > 0) | (scales[0] != "log")) & ((y > 0) | (scales[1] != "log"))
    ax.plot(x[shown], y[shown], **{"color": _BLUE, "marker": "." if x.size < 40 else "", **style})
    ax.set(xscale=scales[0], yscale=scales[1], xlabel=labels[0], ylabel=labels[1])


def _legend(ax: "Axes", lines: Sequence[Any]) -> None:
    """Of what is labelled in `ax`, and of `lines` even if a name starts with an underscore, which
    Matplotlib takes to mean that a line has none."""
    shown = [*(x for x in ax.get_legend_handles_labels()[0] if x not in lines), *lines]
    legend = ax.legend(shown, ["-"] * len(shown), frameon=False)
    for text, each in zip(legend.get_texts(), shown, strict=True):
        text.set_text(each.get_label())


@singledispatch
def _draw(result: object, ax: "Axes") -> None:
    raise InputError(f"there is no picture of a {type(result).__name__}")


@_draw.register(Curve)
def _curve(result: Curve, ax: "Axes") -> None:
    order = np.argsort(result.times, kind="stable")
    _line(ax, result.times[order], result.values[order], ("time", "value"))


@_draw.register(tuple)
def _measure(panel: tuple[Any, ...], ax: "Axes") -> None:
    if not (len(panel) == 2 and isinstance(panel[0], Sweep | Uncertainty)):
        raise InputError("there is no picture of a tuple")
    (_sweep if isinstance(panel[0], Sweep) else _uncertainty)(*panel, ax)


def _sweep(result: Any, name: str, ax: "Axes") -> None:
    """Against the constant with the most values; a line for each combination of the others."""
    others = dict(result.varied)
    along = max(others, key=lambda x: np.unique(others[x]).size)
    x, y, lines = others.pop(along), result.values[name], dict[str, list[int]]()
    for i in np.argsort(x, kind="stable").tolist():
        lines.setdefault(", ".join(f"{a}={b[i]:g}" for a, b in others.items()), []).append(i)
    scales = _scales(np.unique(x).astype(float), y)
    for k, (label, points) in enumerate(lines.items()):
        style = {"color": f"C{k}" if others else _BLUE, "label": _text(label)}
        _line(ax, x[points], y[points], (_text(along), "value"), scales, **style)
    if scales[1] == "linear" and (y >= 0).all():
        ax.set_ylim(0, 1.08 * y[np.isfinite(y)].max(initial=0) or 1)
    if others and len(lines) <= _MOST_BARS:
        _legend(ax, ax.lines[-len(lines) :])


def _uncertainty(result: Any, name: str, ax: "Axes") -> None:
    values = np.sort(result.samples.values[name])
    shares = np.arange(1, values.size + 1) / values.size
    scales = _scale(values), "linear"
    _line(ax, values, shares, ("value", "share of the draws up to it"), scales, marker="")
    ax.plot(result.quantiles[name], result.levels, "o", color=_ORANGE)
    for x, level in zip(result.quantiles[name], result.levels, strict=True):
        ax.annotate(f"{100 * level:g}%: {x:.3g}", (x, level), (7, -11), textcoords="offset points")


@_draw.register(Estimate)
def _estimate(result: Estimate, ax: "Axes") -> None:
    n, means, errors = np.array(result.history).T
    means, errors = (np.where(np.isfinite(means + errors), x, np.nan) for x in (means, errors))
    lower, upper = means - _Z * errors, means + _Z * errors
    ax.fill_between(n, lower, upper, color=_BLUE, alpha=0.15, lw=0, label="95% interval")
    ax.plot(n, means, color=_BLUE, marker=".", label="estimate")
    ax.set(xscale="log", xlabel="paths", ylabel="mean")
    ax.legend(frameon=False)


@_draw.register(Check)
def _check(result: Check, ax: "Axes") -> None:
    exact, (n, means, _) = result.exact, np.array(result.simulated.history).T
    if not 0 < abs(exact.mean) < math.inf or not exact.relative_std < math.inf:
        ax.axhline(
            exact.mean if math.isfinite(exact.mean) else 0, color=_ORANGE, label="exact mean"
        )
        _estimate(result.simulated, ax)
        return
    half = _Z * np.maximum(exact.relative_std / np.sqrt(n), exact.resolution)
    ax.fill_between(n, -half, half, color=_ORANGE, alpha=0.2, lw=0, label="exact 95% band")
    ax.axhline(0, color=_ORANGE, lw=1)
    ax.plot(
        n,
        np.where(np.isfinite(means), means / exact.mean - 1, np.nan),
        color=_BLUE,
        marker=".",
        label="estimate",
    )
    ax.set(xscale="log", xlabel="paths", ylabel=f"relative error from {exact.mean:.6g}")
    ax.legend(frameon=False, title=result.verdict)


@_draw.register(Ranking)
def _ranking(result: Ranking, ax: "Axes") -> None:
    steps = np.array([max(row.relative_work * 1e4, row.moments.steps, 1) for row in result.rows])
    most = 100 * steps[np.isfinite(steps)].max(initial=1)
    bars = ax.barh(
        range(steps.size),
        np.minimum(steps, most),
        color=np.where(np.isfinite(steps), _BLUE, _ORANGE).tolist(),
    )
    ax.bar_label(
        bars, [f"{x:.2g}" if x < math.inf else "infinite" for x in steps], padding=3, color=_GREY
    )
    ax.set_yticks(range(steps.size), [_text(row.label) for row in result.rows])
    ax.set(
        xscale="log",
        xlim=(1, most**1.15),
        ylim=(steps.size - 0.4, -0.6),
        xlabel="steps for a 1% error",
    )


@_draw.register(Sensitivities)
def _sensitivities(result: Sensitivities, ax: "Axes") -> None:
    rows = result.rows[:_MOST_BARS]
    ax.barh(
        range(len(rows)),
        [x.elasticity for x in rows],
        color=[_BLUE if x.elasticity > 0 else _ORANGE for x in rows],
    )
    ax.set_yticks(range(len(rows)), [_text(row.parameter) for row in rows])
    ax.axvline(0, color=_GREY, lw=1)
    ax.set(
        ylim=(len(rows) - 0.4, -0.6), xlabel="% change of the value for 1% more of the parameter"
    )


@_draw.register(Growth)
def _growth(result: Growth, ax: "Axes") -> None:
    horizon = int(np.clip(14 / max(math.log(result.rate), 1e-9), 10, 1000))  # e**14 is 1e6
    for i, name in enumerate(result.constants):
        for values, style in (
            (result.variances(horizon, name), "-"),
            (result.asymptotes(horizon, name), ":"),
        ):
            ax.plot(
                np.arange(1, horizon + 1),
                np.where(values > 0, values, np.nan),
                style,
                color=f"C{i}",
                label=name * (style == "-"),
            )
    ax.set(yscale="log", xlabel="horizon", ylabel="variance (dotted: asymptote)")
    ax.legend(frameon=False)


@_draw.register(Learned)
def _learned(result: Learned, ax: "Axes") -> None:
    _line(
        ax, range(result.means.size), result.relative_stds, ("round", "relative standard deviation")
    )


@_draw.register(Robustness)
def _robustness(result: Robustness, ax: "Axes") -> None:
    _line(
        ax,
        result.rarities,
        result.relative_stds,
        ("rarity parameter", "relative standard deviation"),
        label=result.trend,
    )
    ax.invert_xaxis()
    ax.legend(frameon=False)


@_draw.register(Surface)
def _surface(result: Surface, ax: "Axes") -> None:
    order = np.argsort(result.parameters)
    x, finite = result.parameters[order], np.array(result.finite)[order]
    means, errors = np.array([(each.mean, each.stderr) for each in result.estimates])[order].T
    _line(ax, x, means, ("parameter", "value"))
    ax.vlines(x[finite], (means - _Z * errors)[finite], (means + _Z * errors)[finite], color=_BLUE)
    if not finite.all():
        ax.plot(x[~finite], means[~finite], "x", color=_ORANGE, ms=9, label="infinite variance")
        ax.legend(frameon=False)

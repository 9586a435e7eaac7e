"""What the plots share."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MODEL, MEASURED, FAINT, NOVEL = "tab:blue", "black", "0.7", "tab:red"


def panel(ax: "Axes | None", width: float = 8.0, height: float = 3.2) -> "Axes":
    """Return the given axes, or new ones."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def legend(ax: "Axes") -> None:
    """Put a legend above the axes, where it hides nothing."""
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=5, frameon=False, borderaxespad=0, fontsize="small")


def pair(axes: Any, **shared: bool) -> Any:
    """Return the two given axes, or two new ones above each other."""
    if axes is not None:
        return axes
    from matplotlib import pyplot

    return pyplot.subplots(2, figsize=(8, 4.8), layout="constrained", **shared)[1]  # type: ignore[call-overload]

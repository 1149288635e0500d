"""Figures, from plain arrays."""

import math
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._base.checks import Array
from .._base.errors import InputError
from .._base.extras import require

# The brightness of faces across x, y and z, which lets the eye see a body's shape.
_LIGHT = np.array([0.72, 0.86, 0.99])
# The options that are set on the axes, and not passed to the drawing call.
_OF_AXES = ("title", "xlabel", "ylabel", "zlabel", "xlim", "ylim", "zlim")


class Style:
    """A user's axes and options. Those not named here go to the drawing call, as `rest`."""

    def __init__(self, ax: Any, options: Mapping[str, Any]) -> None:
        self.ax = ax
        self.rest = dict(options)
        given = {key: self.rest.pop(key, None) for key in _OF_AXES}
        self.of_axes = {key: value for key, value in given.items() if value is not None}
        self.cmap = self.rest.pop("cmap", None)
        self.norm = self.rest.pop("norm", None)
        self.vmin = self.rest.pop("vmin", None)
        self.vmax = self.rest.pop("vmax", None)
        self.label = self.rest.pop("label", None)
        self.colorbar = self.rest.pop("colorbar", True)
        if self.vmin is not None and self.vmax is not None and not self.vmin < self.vmax:
            raise InputError(f"vmin must be below vmax; got {self.vmin!r} and {self.vmax!r}.")

    def name(self, own: str, count: int) -> str:
        """The label of one of `count` fields."""
        if self.label is None:
            return own
        return str(self.label) if count == 1 else f"{self.label}: {own}"

    def colours(self, values: Any) -> Any:
        """A colour scale, wide enough that the rounding in a constant field does not show."""
        from matplotlib.cm import ScalarMappable

        colours = ScalarMappable(self.norm, self.cmap)
        norm = colours.norm
        if self.vmin is not None:
            norm.vmin = self.vmin
        if self.vmax is not None:
            norm.vmax = self.vmax
        low_is_free = norm.vmin is None
        high_is_free = norm.vmax is None
        norm.autoscale_None(np.asarray(values))
        low = float(norm.vmin)
        high = float(norm.vmax)
        size = max(abs(low), abs(high)) or 1.0
        if high - low <= 1e-12 * size:
            norm.vmin = min(low, high) - 0.05 * size if low_is_free else low
            norm.vmax = max(low, high) + 0.05 * size if high_is_free else high
        return colours

    def finish(self, figure: Any, panels: Array) -> Any:
        """Apply the options of the axes. A title goes above all panels."""
        options = dict(self.of_axes)
        if panels.size > 1 and "title" in options:
            single = self.ax is not None and np.ndim(self.ax) == 0
            set_title = self.ax.set_title if single else figure.suptitle
            set_title(options.pop("title"))
        for axes in panels.flat:
            axes.set(**{k: v for k, v in options.items() if hasattr(axes, f"set_{k}")})
        return figure


def curves(
    x: Array, named: Mapping[str, Array], label: str, style: Style, band: Array | None = None
) -> Any:
    """Curves over `x`, on one pair of axes, each perhaps shaded as far as `band` to both sides."""
    figure, panels = _panels(1, 1, (6.4, 4.0), style.ax)
    axes = panels[0, 0]
    names = [style.name(name, len(named)) for name in named]
    for name, values in zip(names, named.values(), strict=True):
        (line,) = axes.plot(x, values, label=name, **style.rest)
        if band is not None:
            shade = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0}
            axes.fill_between(x, values - band, values + band, **shade)
    axes.set_xlabel(axes.get_xlabel() or label)
    if len(named) > 1:
        axes.legend()
    else:
        axes.set_ylabel(axes.get_ylabel() or names[0])
    if style.vmin is not None or style.vmax is not None:
        axes.set_ylim(style.vmin, style.vmax)
    return style.finish(figure, panels)


def histories(x: Array, times: Array, named: Mapping[str, Any], label: str, style: Style) -> Any:
    """A picture over `x` and time for each `(len(times), len(x))` table."""
    figure, panels = _panels(1, len(named), (6.4 if len(named) == 1 else 4.8, 4.0), style.ax)
    for axes, (name, table) in zip(panels.flat, named.items(), strict=True):
        colours = style.colours(table)
        options = {"shading": "gouraud", "rasterized": True} | style.rest
        picture = axes.pcolormesh(x, times, table, norm=colours.norm, cmap=colours.cmap, **options)
        axes.set(xlabel=label, ylabel="t")
        if style.colorbar:
            _colour_bar(picture, [axes], style, label=style.name(name, len(named)))
    return style.finish(figure, panels)


def colour_maps(
    points: Array,
    simplices: Array,
    named: Mapping[str, Sequence[Array]],
    titles: Sequence[str],
    labels: Sequence[str],
    style: Style,
) -> Any:
    """For each field a panel for each title, all on one colour scale.

    `points` is `(dim, n)` with dim 2 or 3, and each panel's values are `(n,)`. The
    `labels` name the first two axes.
    """
    solid = len(points) == 3
    extent = np.ptp(points, axis=1)
    aspect = 1.0 if solid else float(np.clip(extent[1] / extent[0], 0.3, 1.6))
    # Panels stand three abreast, but two abreast if they are flat or if there are four.
    columns = min(len(titles), 3 if aspect > 0.5 and len(titles) != 4 else 2)
    width = 3.2 * (1.7 if columns == 1 else 3 / columns)
    inches = width, 0.75 * width * aspect + 0.7
    figure, panels = _panels(len(named), len(titles), inches, style.ax, columns, solid)
    triangles = _cut_open(points, simplices) if solid else simplices
    draw = _draw_surface if solid else _draw_plane
    for row, (name, snapshots) in zip(panels, named.items(), strict=True):
        colours = style.colours(snapshots)
        for axes, title, values in zip(row, titles, snapshots, strict=True):
            draw(axes, points, triangles, values, colours, style.rest)
            axes.set(title=title or axes.get_title(), xlabel=labels[0], ylabel=labels[1])
        if style.colorbar:
            room = {"shrink": 0.85, "pad": 0.08 if solid else 0.03}
            _colour_bar(colours, row.tolist(), style, label=style.name(name, len(named)), **room)
    style.finish(figure, panels)
    for axes in panels.flat:
        _space_labels(axes)
    return figure


def _panels(
    groups: int,
    count: int,
    inches: tuple[float, float],
    ax: Any,
    columns: int | None = None,
    solid: bool = False,
) -> tuple[Any, Array]:
    """The figure, and its axes (groups, count). A group takes rows of `columns` panels."""
    pyplot = require("matplotlib.pyplot", "plot", "Plotting")
    columns = columns or count
    projection = "3d" if solid else None
    lines = math.ceil(count / columns)
    # Each panel gets a row and a column of the figure, and each group starts a new row.
    cells = [divmod(g * lines * columns + i, columns) for g, i in np.ndindex(groups, count)]
    given = list(np.ravel(ax)) if ax is not None else []
    if not all(isinstance(axes, pyplot.Axes) for axes in given):
        raise InputError(f"ax must be matplotlib Axes; got {reprlib.repr(ax)}.")
    if len(given) == len(cells) and all((axes.name == "3d") == solid for axes in given):
        panels = given
    elif ax is None:
        size = inches[0] * columns, inches[1] * lines * groups
        figure = pyplot.figure(figsize=size, layout="constrained")
        grid = figure.add_gridspec(lines * groups, columns)
        panels = [figure.add_subplot(grid[cell], projection=projection) for cell in cells]
    elif len(given) == 1:
        # The panels are set into the one given Axes, with room at the right for a colour bar.
        given[0].set_axis_off()
        width = 0.9 / columns
        height = 1 / (lines * groups)
        boxes = [
            ((j + 0.2) * width, 1 - (i + 0.8) * height, 0.7 * width, 0.65 * height)
            for i, j in cells
        ]
        boxes = boxes if len(cells) > 1 else [(0, 0, 0.9, 1)]
        panels = [given[0].inset_axes(box, projection=projection) for box in boxes]
    else:
        raise InputError(
            f"This picture has {len(cells)} panels{' in 3D' * solid}, so ax must be one Axes or "
            f"{len(cells)} of that kind; got {len(given)}."
        )
    figure = panels[0].figure
    while figure.figure is not figure:  # out of any subfigure
        figure = figure.figure
    return figure, np.array(panels, object).reshape(groups, count)


def _colour_bar(colours: Any, panels: list[Any], style: Style, **options: Any) -> None:
    are_insets = np.ndim(style.ax) == 0 and style.ax is not None and style.ax is not panels[0]
    if are_insets:
        options = {"label": options["label"], "cax": panels[-1].inset_axes((1.1, 0, 0.06, 1))}
    panels[0].figure.colorbar(colours, ax=panels if len(panels) > 1 else panels[0], **options)


def _space_labels(axes: Any) -> None:
    from .ticks import clear_of_ticks, space_ticks

    solid = axes.name == "3d"
    for name in "xyz" if solid else "xy":
        axis = getattr(axes, f"{name}axis")
        space_ticks(axis)
        if solid:
            clear_of_ticks(axis)


def _draw_plane(
    axes: Any, points: Array, triangles: Array, values: Array, colours: Any, options: dict[str, Any]
) -> None:
    from matplotlib.colors import LogNorm

    # Contours follow the values inside a triangle, where shading would blend the corners' colours.
    norm = colours.norm
    options = {"levels": 48, "extend": "both", **options}
    if np.ndim(options["levels"]) == 0:
        steps = getattr(norm, "boundaries", None)
        # The levels reach just past the range, since a plateau at an outermost one is left blank.
        shares = np.linspace(-1e-3, 1 + 1e-3, options["levels"] + 1)
        if steps is None:
            steps = np.array(norm.inverse(shares))
            margin = 1e-3 * (norm.vmax - norm.vmin)
            # Some norms, such as TwoSlopeNorm, are infinite outside their range.
            steps = np.nan_to_num(steps, neginf=norm.vmin - margin, posinf=norm.vmax + margin)
        options["levels"] = steps
    if isinstance(norm, LogNorm):  # What is not positive gets the colour below the scale.
        values = np.where(values > 0, values, colours.get_clim()[0] / 2)
    axes.tricontourf(*points, triangles, values, norm=norm, cmap=colours.cmap, **options)
    width, height = np.ptp(points, axis=1)
    axes.set_aspect("equal" if 0.05 < width / height < 20 else "auto")


def _draw_surface(
    axes: Any, points: Array, triangles: Array, values: Array, colours: Any, options: dict[str, Any]
) -> None:
    a, b, c = points.T[triangles.T]
    normals = np.cross(b - a, c - a)
    facing = np.abs(normals) @ _LIGHT / np.abs(normals).sum(axis=1)
    options = {"linewidth": 0, "antialiased": False} | options
    surface = axes.plot_trisurf(*points, triangles=triangles, **options)
    surface.set_facecolor(colours.to_rgba(values[triangles].mean(axis=1))[:, :3] * facing[:, None])
    extent = np.ptp(points, axis=1)
    # A very thin body is stretched to be seen, and stands in a box that has room for labels.
    body = np.maximum(extent / extent.max(), 0.05)
    box = np.maximum(body, 0.7)
    middle = points.min(axis=1) + extent / 2
    reach = 0.52 * extent * box / body
    limits = np.transpose([middle - reach, middle + reach])
    axes.set(xlim=limits[0], ylim=limits[1], zlim=limits[2])
    axes.set_box_aspect(box, zoom=0.8)
    axes.tick_params(labelsize="small")
    axes.patch.set_visible(False)  # A background would hide the labels of the panel beside it.
    axes.set_zlabel("z")


def _cut_open(points: Array, tetrahedra: Array) -> Array:
    """The surface of the body without the octant that faces the viewer.

    A field that is fixed on the boundary would show nothing on the uncut body.
    """
    middle = (points.min(axis=1) + points.max(axis=1)) / 2
    towards_viewer = (points[:, tetrahedra].mean(axis=2).T - middle) * [1, -1, 1]
    cut = (towards_viewer > 0).all(axis=1)
    kept = np.sort(tetrahedra if cut.all() else tetrahedra[~cut], axis=1)
    faces = kept[:, [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]].reshape(-1, 3)
    faces = faces[np.lexsort(faces.T)]
    differs = np.r_[True, (faces[1:] != faces[:-1]).any(axis=1), True]
    # The surface consists of the faces that differ from both their neighbours in that order.
    return faces[differs[1:] & differs[:-1]]

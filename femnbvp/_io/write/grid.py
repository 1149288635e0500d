"""What the writers take."""

from dataclasses import dataclass, replace

from ..._base.checks import Array

# float64 values at the points, by name: (points,) or (points, 3).
Fields = dict[str, Array]


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells of one type, with their nodes in the order of meshio."""

    points: Array  # (points, 3)
    cell_type: str
    cells: Array  # (cells, nodes)
    cell_data: dict[str, Array]

    def without_prisms(self) -> "Grid":
        """Prisms as hexahedra with two edges collapsed, which interpolate in the same way.

        VTK 9.7 reversed the order of a prism's nodes, so either order has a negative volume in
        some versions of ParaView.
        """
        if self.cell_type != "wedge":
            return self
        return replace(self, cell_type="hexahedron", cells=self.cells[:, [0, 1, 2, 2, 3, 4, 5, 5]])


def escaped(text: str) -> str:
    """`text` as ASCII that any XML parser reads back as `text`, whatever the locale."""
    return "".join(c if " " <= c <= "~" and c not in "&<>\"'" else f"&#{ord(c)};" for c in text)

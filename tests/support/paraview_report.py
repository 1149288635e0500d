"""Run by pvpython: open every series in a folder, and save what ParaView finds in report.json."""

import json
import sys
from pathlib import Path

from paraview import simple

READERS = {
    ".pvd": {"pvd": lambda path: simple.PVDReader(FileName=path)},
    ".xdmf": {
        "xdmf2": lambda path: simple.XDMFReader(FileNames=[path]),
        "xdmf3": lambda path: simple.Xdmf3ReaderT(FileName=[path]),
    },
}


def first_tuples(data):
    arrays = map(data.GetArray, range(data.GetNumberOfArrays()))
    return {array.GetName(): list(array.GetTuple(0)) for array in arrays}


def describe(reader):
    reader.UpdatePipelineInformation()
    times = list(reader.TimestepValues)
    integrals = simple.IntegrateVariables(Input=reader)
    steps = []
    for time in times:
        integrals.UpdatePipeline(time)
        result = integrals.GetClientSideObject().GetOutputDataObject(0)
        steps.append(first_tuples(result.GetPointData()) | first_tuples(result.GetCellData()))
    cells = reader.GetDataInformation().GetNumberOfCells()
    simple.Delete(integrals)
    simple.Delete(reader)
    return {"times": times, "integrals": steps, "cells": cells}


folder = Path(sys.argv[1])
report = {
    f"{path.stem} {name}": describe(reader(str(path)))
    for path in sorted(folder.iterdir())
    for name, reader in READERS.get(path.suffix, {}).items()
}
(folder / "report.json").write_text(json.dumps(report))

"""Damage mesh files at random, and read them under a cap on time and memory.

    python tests/support/mutate_meshes.py COUNT [SEED]

prints how many were read and how many refused. Any other outcome ends it with a traceback.
"""

import faulthandler
import random
import re
import resource
import shutil
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import meshio
from mesh_files import FOLDER

from femnbvp import AccuracyWarning, InputError, read_mesh

SECONDS = 30
MORE_BYTES = 2 << 30
NUMBERS = b"0 -1 1 2 7 99 0.5 nan inf 1e308 1e-300 50000000 2147483647 99999999999999999999".split()


def samples(folder):
    """The test meshes, and one of them in meshio's other formats, by suffix."""
    shutil.copytree(FOLDER, folder, dirs_exist_ok=True)
    mesh = meshio.gmsh.read(FOLDER / "plain_v22.msh")
    mesh.write(folder / "text.xdmf", data_format="XML")
    mesh.write(folder / "hdf.xdmf")
    mesh.field_data = {}
    del mesh.cell_data["gmsh:geometrical"]
    for name in ["zlib.vtu", "binary.vtk", "binary.meshb"]:
        mesh.write(folder / name)
    by_suffix = {}
    for path in sorted(folder.rglob("[!.]*.*")):
        if path.suffix != ".json" and path.stat().st_size:
            by_suffix.setdefault(path.suffix.lower(), []).append(path)
    return [*by_suffix.values(), *[by_suffix[".msh"]] * 4]


def mutated(data, rng):
    at = rng.randrange(len(data) + 1)
    lines = data.splitlines(keepends=True) or [b""]
    i, j = rng.randrange(len(lines)), rng.randrange(len(lines))
    numbers = list(re.finditer(rb"-?\d[\d.]*", data))
    match rng.randrange(9):
        case 0:
            return data[:at]
        case 1:
            return data[:at] + data[at + rng.randrange(1, 40) :]
        case 2:
            return data[:at] + rng.randbytes(1) + data[at + 1 :]
        case 3:
            return data[:at] + rng.choice([b"\xff\xff\xff\x7f", b"\0\0\0\0"]) + data[at + 4 :]
        case 4:
            lines[i], lines[j] = lines[j], lines[i]
        case 5:
            lines[i] *= rng.choice([0, 2])
        case _ if numbers:
            number = rng.choice(numbers)
            return data[: number.start()] + rng.choice(NUMBERS) + data[number.end() :]
    return b"".join(lines)


def cap_memory():
    status = Path("/proc/self/statm")
    if status.exists():
        cap = int(status.read_text().split()[0]) * resource.getpagesize() + MORE_BYTES
        resource.setrlimit(resource.RLIMIT_AS, (cap, cap))


def main(count, seed=0):
    outcomes = Counter()
    faulthandler.enable()
    with tempfile.TemporaryDirectory() as folder:
        kinds = samples(Path(folder))
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", AccuracyWarning)
        cap_memory()
        for draw in range(seed, seed + count):
            rng = random.Random(draw)
            path = rng.choice(rng.choice(kinds))
            data = original = path.read_bytes()
            for _ in range(rng.choice([1, 1, 2, 4])):
                data = mutated(data, rng)
            path.write_bytes(data)
            faulthandler.dump_traceback_later(SECONDS, exit=True)
            try:
                read_mesh(path.with_suffix(".xdmf") if path.suffix == ".h5" else path)
                outcomes["read"] += 1
            except InputError:
                outcomes["refused"] += 1
            except BaseException as error:
                raise RuntimeError(f"seed {draw}, on {path.name}") from error
            path.write_bytes(original)
    faulthandler.cancel_dump_traceback_later()
    print(f"{outcomes['read']} read, {outcomes['refused']} refused")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

"""The figures of docs/performance.md, as Markdown: `make benchmark [PARTS="peer depth"]`."""

import os
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

os.environ["OMP_NUM_THREADS"] = "1"  # for G+Smo, and before anything loads a BLAS

from comparisons import agreement, peer, release
from features import alike, elasticity, equations, extras, forms, kinds, locking, sharp, terms
from finite_elements import elements, lookahead
from moving import moving
from sizes import degrees, depth, levels, requests, scale, small
from studies import grids, studies
from surfaces import surfaces
from timing import timed_run

PARTS = {
    part.__name__: part
    for part in (
        requests,  # first, while this process is still smaller than any that it measures
        *(peer, agreement, elements, lookahead, studies, grids, release),
        *(extras, terms, forms, sharp, alike, kinds, elasticity, locking, equations, moving),
        *(surfaces, scale, levels, depth, small, degrees),
    )
}


def main(names: list[str]) -> None:
    if unknown := set(names) - set(PARTS):
        sys.exit(f"unknown part {unknown.pop()}; choose from {', '.join(PARTS)}")
    with TemporaryDirectory() as temporary:
        folder = Path(temporary)
        timed_run(folder, problem="sine", stop={"max_iterations": 1})  # compiles the kernels
        for name in names or PARTS:
            print(f"\n## {name}\n")
            for number, row in enumerate(PARTS[name](folder)):
                cells = [
                    f"{v:.{0 if v >= 100 else 1 if v >= 10 else 2}f}"
                    if isinstance(v, float)
                    else str(v)
                    for v in row
                ]
                print("| " + " | ".join(cells) + " |", flush=True)
                if number == 0:
                    print("| --- " * len(row) + "|")


if __name__ == "__main__":
    main(sys.argv[1:])

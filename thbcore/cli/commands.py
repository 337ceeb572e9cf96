"""The subcommands of `thbcore`, and the parser of their arguments.

The function `_NAME` carries out `thbcore NAME` and returns its exit status. The parser takes the
subcommand's name from the function's, so renaming one renames the other. Each function imports what
it needs itself, so that the light subcommands start at once.
"""

import argparse
import json
import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from thbcore import __version__
from thbcore.cli.process import prepare_process
from thbcore.support.errors import InputError
from thbcore.support.messages import counted, guarded, say

if TYPE_CHECKING:
    from thbcore.adaptivity.cases.case import Case
    from thbcore.runs.storage.reader import Run

Arguments = argparse.Namespace


def show_progress(case: "Case", row: dict[str, float]) -> None:
    """Print one line on an iteration, given its row of the history. NaN norms are left out."""
    norms = [f"{n} {row[n]:.3e}" for n in ("estimator", "error") if not math.isnan(row[n])]
    norms += [f"{name} {row[name]:.10g}" for name in case.problem.task.answers[:2]]
    counts = f"iteration {row['iteration']:>3}  levels {row['levels']:>2}  dofs {row['dofs']:>8}"
    say("  ".join([counts, *norms, f"{row['seconds']:.2f} s"]))


def show_end(run: "Run") -> None:
    """Print the closing line of a run: its file, its number of iterations and why it stopped."""
    from thbcore.runs.storage.layout import STOP_REASONS

    is_used = run.error_source == "reference" and any(map(math.isfinite, run.columns["error"]))
    source = "; errors are from a reference solution" if is_used else ""
    reason = f"{run.stop_reason}: {STOP_REASONS[run.stop_reason]}"
    say(f"{run.path}: {len(run)} iterations; {reason}{source}")


def _run(arguments: Arguments) -> int:
    """Run the adaptive loop of a case file, and store the run as HDF5."""
    from thbcore.runs.inputs.resolve import load_case
    from thbcore.runs.runner import require_solved, run_to_file

    case, may_restart = load_case(arguments.case), arguments.resume_or_restart
    progress = None if arguments.quiet else partial(show_progress, case)
    resume = arguments.resume or may_restart
    run = require_solved(run_to_file(case, arguments.output, resume, may_restart, progress))
    if not arguments.quiet:
        show_end(run)
    return 0


def _table(arguments: Arguments) -> int:
    """Print the history of a run as CSV. A value that is not finite is left empty."""
    from thbcore.runs.storage.reader import Run

    run = Run(arguments.run).scan()
    for note in run.notes:
        warnings.warn(note, stacklevel=1)
    names = run.public_columns
    print(",".join(names))
    for row in zip(*(run.columns[name].tolist() for name in names), strict=True):
        print(",".join(repr(value) if math.isfinite(value) else "" for value in row))
    return 0


def _verify(arguments: Arguments) -> int:
    """Check the paper's statements on a run. Return 1 if one fails, unless `--record` is given."""
    from thbcore.runs.verification.verify import as_text, verify
    from thbcore.support.files import write_text

    result = verify(arguments.run, arguments.oscillation_degree)
    print(json.dumps(result, indent=1) if arguments.json else as_text(result))
    if arguments.record:
        if arguments.record.suffix != ".json":
            raise InputError(f"{arguments.record}: the name must end in .json")
        write_text(arguments.record, json.dumps(result, indent=1))
        return 0
    return int(any(entry["status"] == "fails" for entry in result["statements"].values()))


def _plot(arguments: Arguments) -> int:
    """Draw an iteration of a stored run or, given a case file, the domain of that case."""
    is_zoomed = arguments.zoom is not None or arguments.centre
    if arguments.run.suffix.lower() in (".yaml", ".yml", ".json"):
        from thbcore.output.figures.domain import domain_figure
        from thbcore.output.figures.saving import write_picture
        from thbcore.runs.inputs.resolve import load_case
        from thbcore.runs.notes import warn_of

        if arguments.cut or arguments.slices or is_zoomed:
            raise InputError("--cut, --slices and --zoom are for a stored run, not for a case")
        warn_of(case := load_case(arguments.run))
        write_picture(lambda: domain_figure(case), arguments.output)
        return 0

    from thbcore.output.figures.cuts import Plane
    from thbcore.output.figures.overview import overview, slices_figure
    from thbcore.output.figures.saving import write_picture
    from thbcore.output.figures.zoom_figure import zoom_figure
    from thbcore.runs.storage.reader import Run

    run, k = Run(arguments.run).scan(), arguments.iteration
    planes = [Plane.parsed(text) for text in arguments.cut or ()]
    if is_zoomed:
        if arguments.slices or planes[1:]:
            raise InputError("--zoom shows one plane: give one --cut, or none")
        zoom = True if arguments.zoom is None else arguments.zoom
        write_picture(
            lambda: zoom_figure(run, k, zoom, arguments.centre, *planes), arguments.output
        )
    elif planes or arguments.slices:
        write_picture(lambda: slices_figure(run, k, planes or arguments.slices), arguments.output)
    else:
        write_picture(lambda: overview(run, k), arguments.output)
    return 0


def _export(arguments: Arguments) -> int:
    """Write an iteration of a stored run as a VTK file."""
    from thbcore.output.figures.vtk import export_run
    from thbcore.runs.storage.reader import Run

    export_run(Run(arguments.run).scan(), arguments.iteration, arguments.output)
    return 0


def _problems(_: Arguments) -> int:
    """List the built-in problems, with the dimensions in which each is defined."""
    from thbcore.runs.inputs.catalogue import CATALOGUE

    print(f"{'name':<18}{'dim':<6}data")
    for name, entry in CATALOGUE.items():
        dims = "any" if len(entry.dims) > 3 else ", ".join(map(str, entry.dims))
        print(f"{name:<18}{dims:<6}{entry.description}")
    return 0


def _init(arguments: Arguments) -> int:
    """Write the files of a study folder, keeping any that exist."""
    from thbcore.studies.folder import write_study_folder

    for path in write_study_folder(arguments.folder):
        say(f"kept your {path}")
    say(f"edit config/config.yaml in {arguments.folder}, and run `snakemake --cores N` there")
    return 0


def _clean(arguments: Arguments) -> int:
    """List the results that no study names any more, and with `--delete` remove them."""
    from thbcore.studies import paths
    from thbcore.studies.bookkeeping import leases
    from thbcore.studies.bookkeeping.clean import leftovers

    with leases.leading() if arguments.delete and paths.RESULTS.is_dir() else nullcontext():
        unused = leftovers()
        if arguments.delete:
            unused.delete()
    for path in unused.results:
        print(path)
    files = " or ".join(map(str, unused.configs))
    count = counted(len(unused.results), "result")
    if not unused.results:
        say(f"nothing is left over: every result belongs to a study in {files}")
    else:
        verb = "removed" if arguments.delete else "--delete removes"
        say(f"{verb} {count} that no study in {files} names")
    return 0


def _thread_count(text: str) -> int:
    if not text.isdecimal() or not 1 <= int(text) <= 1024:
        raise argparse.ArgumentTypeError("expected a whole number from 1 to 1024")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "thbcore",
        description="Adaptive isogeometric analysis with truncated hierarchical B-splines.",
        epilog="Exit status: 0 success, 1 a statement fails or a run breaks down, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"thbcore {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(
        action: Callable[[Arguments], int], operand: str, purpose: str
    ) -> argparse.ArgumentParser:
        """Add the subcommand that `action` carries out, with its positional argument if any."""
        name = action.__name__.removeprefix("_")
        sub = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        sub.set_defaults(action=action, threads=None)
        if operand:
            names = {"case": "CASE.yaml", "run": "RUN.h5", "folder": "DIR"}
            sub.add_argument(operand, type=Path, metavar=names[operand])
        return sub

    run = command(_run, "case", "run one adaptive loop")
    command(_table, "run", "print the history of a run as CSV")
    verify = command(_verify, "run", "check the paper's statements on a run")
    plot = command(_plot, "run", "draw an iteration of a run, or the domain of a CASE.yaml")
    export = command(_export, "run", "write mesh, solution, error and indicators for ParaView")
    command(_problems, "", "list the catalogue of problems")
    command(_init, "folder", "write a study folder for snakemake")
    clean = command(_clean, "", "in a study folder, list the results that no study names any more")
    clean.add_argument("--delete", action="store_true", help="remove them")

    for sub, name in ((run, "RUN.h5"), (plot, "FILE.{png,pdf,svg}"), (export, "FILE.vtu")):
        sub.add_argument("-o", "--output", type=Path, required=True, metavar=name)
    for sub in (plot, export):
        sub.add_argument("--iteration", type=int, default=-1, metavar="K", help="default: the last")
    planes = plot.add_mutually_exclusive_group()
    purpose = "cut a solid, as in z=0.5; may be repeated"
    planes.add_argument("--cut", action="append", metavar="PLANE", help=purpose)
    purpose = "cut a solid by N planes of constant z"
    planes.add_argument("--slices", type=int, choices=range(1, 7), metavar="N", help=purpose)
    purpose = "draw only the mesh, beside a zoom at its finest part"
    plot.add_argument("--zoom", nargs="?", type=float, const=True, metavar="FACTOR", help=purpose)
    purpose = "zoom at this point instead; on a surface give X Y Z"
    plot.add_argument("--centre", nargs="+", type=float, metavar=("X", "Y"), help=purpose)
    purpose = "go on from the last stored iteration, and do not start anew"
    run.add_argument("--resume", action="store_true", help=purpose)
    purpose = "resume, but start afresh if the case or the code has changed"
    run.add_argument("--resume-or-restart", action="store_true", help=purpose)
    run.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
    verify.add_argument("--json", action="store_true", help="print JSON")
    purpose = "n in the oscillation; default: p"
    verify.add_argument("-n", "--oscillation-degree", type=int, metavar="N", help=purpose)
    purpose = "write the JSON here, and exit with 0 whatever it says"
    verify.add_argument("--record", type=Path, metavar="FILE.json", help=purpose)
    purpose = "default: THBCORE_THREADS, NUMBA_NUM_THREADS or OMP_NUM_THREADS, else up to 4"
    for sub in (run, verify):
        sub.add_argument("--threads", type=_thread_count, metavar="N", help=purpose)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a subcommand and return its exit status.

    Without `argv`, the arguments are those of the process, which then belongs to thbcore and gets
    the settings of `prepare_process`.
    """
    arguments = _parser().parse_args(argv)
    if argv is None:
        prepare_process(arguments.threads)
    return guarded(lambda: arguments.action(arguments))

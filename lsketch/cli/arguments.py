"""The command line's grammar and help."""

import argparse
import contextlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import lsketch
from lsketch.core.read_options import MAX_BYTES, option_fields
from lsketch.core.text import printable

_DESCRIPTION = "The truncated SVD of many similar matrices, fast, through a sketch that is learned."
_EXAMPLES = """examples:
  lsketch demo
  lsketch factor video.mp4 --rank 20 --out factors.npz
  lsketch pca sst.nc --rank 5 --area-weights --out modes.nc --plot modes.png
  lsketch rebuild modes.nc --out smooth.nc
  lsketch learn monday.mp4 --rank 20 --out sketch.npz
  lsketch svd sketch.npz tuesday.mp4 --out factors.npz
  lsketch learn sensors.csv --window 200 --transpose --rank 5 --out sketch.npz
  lsketch columns survey.csv --count 10

'lsketch COMMAND --help' lists a command's options."""
_INPUT = (
    "files, a folder or a pattern: .npy, .npz, .mat, HDF5, NetCDF, NIfTI, ENVI, Matrix Market, "
    "CSV, TSV, Parquet, .xlsx, images or video"
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # With abbreviations, every new flag could break a user's script.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"lsketch: error: {printable(message)}. See '{self.prog} --help'.\n")


def build_parser() -> argparse.ArgumentParser:
    """The parser for all commands. Each is carried out by the module of its name."""
    parser = _Parser(
        prog="lsketch",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=lsketch.__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, add_arguments in _COMMANDS.items():
        # The function's docstring is the command's help.
        summary, _, details = (add_arguments.__doc__ or "").partition("\n")
        command = commands.add_parser(name, help=summary, description=summary + details)
        add_arguments(command)
        command.add_argument("--json", action="store_true", help="print the report as JSON")
        command.add_argument("--float64", action="store_true", help="keep double precision data so")
        command.add_argument("--seed", type=_at_least(0), default=0, metavar="N", help="(0)")
    return parser


def _demo(command: argparse.ArgumentParser) -> None:
    """Factor example data, and report the error and the speed.

    It needs two extras: pip install "lsketch[video,data]"
    """
    command.add_argument(
        "--data",
        choices=("bunny", "pines"),
        default="bunny",
        help="132 video frames (the default), or 200 small spectral bands",
    )


def _factor(command: argparse.ArgumentParser) -> None:
    """Compute every matrix's truncated SVD, and learn along the way.

    It writes the arrays u (count, n, K), s (count, K) and vt (count, K, d), and for each matrix its
    error and an estimate of its excess over the exact SVD's, or with --rtol its largest residual.
    """
    _add_input(command)
    _add_count(command, "--rank", "K", "the rank of each SVD", required=True)
    aim = command.add_mutually_exclusive_group()
    aim.add_argument(
        "--tolerance",
        type=_positive,
        default=0.005,
        metavar="T",
        help="aim at an error of at most 1 + T times the exact SVD's (0.005)",
    )
    aim.add_argument(
        "--rtol",
        type=_positive,
        metavar="R",
        help="if you use the vectors themselves: bound each residual by R times its singular value",
    )
    command.add_argument(
        "--center",
        action="store_true",
        help="subtract each matrix's column means first, and write them as the array mean",
    )
    _add_count(command, "--jobs", "N", "the cores to use; the results are the same (all, up to 8)")
    command.add_argument("--flatten", action="store_true", help=argparse.SUPPRESS)  # for advice
    _add_out(command, "FACTORS.npz")


def _pca(command: argparse.ArgumentParser) -> None:
    """Find the modes of a stack (time by space) or of a table (rows by columns).

    It writes components in the shape of a frame, with scores, mean and explained_variance_ratio,
    to .npz or NetCDF. Places that are always missing are left out.
    """
    _add_input(command, left_out=("window", "hop", "flatten"))
    command.add_argument(
        "--flatten",
        action=argparse.BooleanOptionalAction,
        help="whether each of several matrices is one sample (yes, unless they are tables)",
    )
    how_many = command.add_mutually_exclusive_group()
    _add_count(how_many, "--rank", "K", "the number of modes")
    _add_positive(how_many, "--share", "S", "as many modes as hold this share, such as 0.9")
    command.add_argument(
        "--no-center", dest="center", action="store_false", help="leave the mean in the data"
    )
    command.add_argument(
        "--area-weights",
        action="store_true",
        help="weigh each place by its area, from its latitude",
    )
    command.add_argument("--impute", action="store_true", help="fill gaps from the other entries")
    command.add_argument(
        "--robust",
        action="store_true",
        help="split the data into a background of low rank, and sparse outliers",
    )
    _add_positive(command, "--sparse-weight", "W", "with --robust, the outliers' price (1/sqrt(N))")
    _add_positive(command, "--rtol", "R", "the accuracy of each mode (0.001)", default=1e-3)
    _add_out(command, "MODES.nc")
    command.add_argument(
        "--plot", type=Path, metavar="FILE.png", help="draw the first modes (.png, .svg, .pdf)"
    )


def _rebuild(command: argparse.ArgumentParser) -> None:
    """Turn the output of pca, factor or svd back into data, in the shape of its source.

    The extension sets the format: .npy, .tif, .nc, .nii, .nii.gz, .csv, .tsv, .png, .mp4, .mov, or
    for video with no loss .mkv and .avi.
    """
    command.add_argument("result", type=Path, metavar="RESULT", help="a .npz or NetCDF file")
    _add_count(command, "--rank", "K", "use only the first K modes")
    command.add_argument(
        "--subtract-from",
        nargs="+",
        metavar="INPUT",
        help="write what the source has beyond the result: the residual, or the foreground",
    )
    _add_out(command, "FILE")
    _add_reading(
        command,
        "reading INPUT, if not as the result records",
        ("flatten", "volumes"),
        has_defaults=False,
    )
    command.set_defaults(max_bytes=MAX_BYTES)


def _learn(command: argparse.ArgumentParser) -> None:
    """Learn a sketch from similar matrices.

    It holds some out, and reports the error on those beside a random sketch's, the speed-up, and
    after how many matrices learning has paid for itself.
    """
    _add_input(command)
    _add_count(command, "--rank", "K", "the rank of the SVDs to come", required=True)
    _add_count(command, "--size", "M", "the sketch's rows; more are slower and better (2 K)")
    _add_out(command, "SKETCH.npz")
    _add_count(command, "--nonzeros", "N", "non-zeros in each column (1)", default=1)
    _add_count(command, "--effort", "N", "learn N times as long, for a lower error (1)", default=1)
    _add_count(
        command,
        "--memory",
        "MB",
        "the most to keep of the training set; beyond it, evenly spaced matrices are used (1500)",
        default=1500,
    )


def _svd(command: argparse.ArgumentParser) -> None:
    """Compute every matrix's truncated SVD with a learned sketch.

    It writes the arrays u (count, n, K), s (count, K) and vt (count, K, d), and warns if the data
    has drifted from the training data.
    """
    _add_sketch_and_input(command)
    _add_out(command, "FACTORS.npz")


def _evaluate(command: argparse.ArgumentParser) -> None:
    """Measure a sketch's error on matrices, beside a random sketch's and the exact SVD's."""
    _add_sketch_and_input(command)
    _add_count(command, "--sample", "N", "measure at most N, evenly spaced (100)", default=100)
    command.add_argument(
        "--plot", type=Path, metavar="FILE.png", help="plot each matrix's error (.png, .svg, .pdf)"
    )


def _stream(command: argparse.ArgumentParser) -> None:
    """Summarise one long matrix A in one pass, by Frequent Directions.

    It writes the few orthogonal rows B for which B'B is near A'A. Several matrices stand one
    under another, or with --flatten each is one row.
    """
    _add_input(command, left_out=("window", "hop"))
    _add_count(command, "--size", "L", "the rows of B", required=True)
    command.add_argument(
        "--center", action="store_true", help="subtract the column means, in the same pass"
    )
    _add_out(command, "B.npy")
    command.add_argument(
        "--out-mean", type=Path, metavar="MEAN.npy", help="with --center, where to write the means"
    )


def _columns(command: argparse.ArgumentParser) -> None:
    """Pick the columns that best rebuild all others, despite wild entries.

    It prints their indices, from 0 and within the matrix, and their names if the file has any.
    """
    _add_input(command, left_out=("window", "hop"))
    _add_count(command, "--count", "C", "how many to pick", required=True)
    command.add_argument("--p", type=float, default=1.0, help="the norm, from 1 to below 2 (1)")


_COMMANDS = {
    "demo": _demo,
    "factor": _factor,
    "pca": _pca,
    "rebuild": _rebuild,
    "learn": _learn,
    "svd": _svd,
    "evaluate": _evaluate,
    "stream": _stream,
    "columns": _columns,
}


def _add_sketch_and_input(command: argparse.ArgumentParser) -> None:
    command.add_argument("sketch", type=Path, metavar="SKETCH", help="from 'lsketch learn'")
    _add_input(command)
    _add_count(command, "--rank", "K", "the rank (the one that the sketch was learned for)")
    command.add_argument(
        "--guard",
        action="store_true",
        help="add as many random rows: slower, but never worse than those alone, on any data",
    )


def _add_input(command: argparse.ArgumentParser, left_out: tuple = ("flatten", "volumes")) -> None:
    command.add_argument("input", nargs="+", metavar="INPUT", help=_INPUT)
    _add_reading(command, "reading INPUT", left_out)


def _add_reading(
    command: argparse.ArgumentParser, title: str, left_out: tuple, has_defaults: bool = True
) -> None:
    group = command.add_argument_group(title)
    for field in option_fields():
        if field.name in left_out:
            continue
        flag = "--" + field.name.replace("_", "-")
        about = field.metadata
        form: dict[str, Any]
        if about["kind"] is not bool:
            form = {"type": about["kind"], "metavar": about["placeholder"]}
        elif field.default is None:
            form = {"action": argparse.BooleanOptionalAction}
        else:
            form = {"action": "store_true"}
        default = field.default if has_defaults else argparse.SUPPRESS
        group.add_argument(flag, default=default, help=about["meaning"], **form)


def _add_out(command: argparse.ArgumentParser, name: str) -> None:
    command.add_argument("--out", type=Path, required=True, metavar=name, help="where to write")


def _add_positive(command: Any, flag: str, placeholder: str, meaning: str, **more: Any) -> None:
    command.add_argument(flag, type=_positive, metavar=placeholder, help=meaning, **more)


def _add_count(command: Any, flag: str, placeholder: str, meaning: str, **more: Any) -> None:
    command.add_argument(flag, type=_at_least(1), metavar=placeholder, help=meaning, **more)


def _positive(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is no number above zero")


def _at_least(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not (text.isdecimal() and least <= int(text) < 2**31):
            raise argparse.ArgumentTypeError(f"{text!r} is no whole number from {least} to 2^31")
        return int(text)

    return convert

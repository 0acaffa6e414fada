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
  lsketch project modes.nc sst_new.nc --scores scores.csv
  lsketch learn monday.mp4 --rank 20 --out sketch.npz
  lsketch svd sketch.npz tuesday.mp4 --out factors.npz
  lsketch learn sensors.csv --window 200 --transpose --rank 5 --out sketch.npz
  lsketch columns survey.csv --count 10

'lsketch COMMAND --help' lists a command's options."""
_INPUT = (
    "files, a folder or a pattern: .npy, .npz, .mat, HDF5, NetCDF, NIfTI, ENVI, Matrix Market, "
    "CSV, TSV, Parquet, .xlsx, images or video"
)


class _CommandParser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # With abbreviations, every new flag could break a user's script.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"lsketch: error: {printable(message)}. See '{self.prog} --help'.\n")


def build_parser() -> argparse.ArgumentParser:
    """The parser for all commands. The module `lsketch.cli.NAME` carries out the command NAME."""
    parser = _CommandParser(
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
        command.add_argument("--float64", action="store_true", help="do not round data to float32")
        command.add_argument(
            "--seed", type=_at_least(0), default=0, metavar="N", help="the random seed (0)"
        )
    return parser


def _demo(command: argparse.ArgumentParser) -> None:
    """Factor example data, and report the error and the speed.

    The report shows the normalised excess: the error above the exact SVD's, over the matrix's
    norm. The command needs two extras: pip install "lsketch[video,data]"
    """
    command.add_argument(
        "--data",
        choices=("bunny", "pines"),
        default="bunny",
        help="132 video frames (the default), or 200 small spectral bands",
    )


def _factor(command: argparse.ArgumentParser) -> None:
    """Compute every matrix's truncated SVD, and learn along the way.

    It writes the arrays u (count, n, K), s (count, K) and vt (count, K, d). For each matrix it also
    writes the error, and an estimate of the relative excess: the error over the exact SVD's error,
    minus 1. With --rtol, the largest relative residual takes the place of the excess.
    """
    _add_input(command)
    _add_count(command, "--rank", "K", "the rank of each SVD", required=True)
    aim = command.add_mutually_exclusive_group()
    aim.add_argument(
        "--tolerance",
        type=_positive,
        default=0.005,
        metavar="T",
        help="the relative excess to aim at: an error of 1 + T times the exact SVD's (0.005)",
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
    _add_count(
        command, "--jobs", "N", "how many cores; no result depends on it (those allowed, up to 8)"
    )
    # This hidden flag is accepted only so that the command can refuse it with advice.
    command.add_argument("--flatten", action="store_true", help=argparse.SUPPRESS)
    _add_out(command, "FACTORS.npz")


def _pca(command: argparse.ArgumentParser) -> None:
    """Find the principal components (modes) of a stack of frames, or of a table.

    Each frame, or each row of a table, is one sample. It writes components in the shape of a frame,
    with scores, mean and explained_variance_ratio, to .npz or NetCDF. Pixels and columns that are
    missing in every sample are left out.
    """
    _add_input(command, left_out=("window", "hop", "flatten"))
    command.add_argument(
        "--flatten",
        action=argparse.BooleanOptionalAction,
        help="whether each of several matrices is one sample (yes, unless they are tables)",
    )
    how_many = command.add_mutually_exclusive_group()
    _add_count(how_many, "--rank", "K", "the number of modes")
    _add_positive(how_many, "--share", "S", "the share of the variance to explain, such as 0.9")
    command.add_argument(
        "--no-center", dest="center", action="store_false", help="leave the mean in the data"
    )
    command.add_argument(
        "--area-weights",
        action="store_true",
        help="weigh each grid cell by its area, from cell_measures, bounds or the grid's spacing",
    )
    _add_standardize(command)
    command.add_argument("--impute", action="store_true", help="fill gaps from the other entries")
    command.add_argument(
        "--robust",
        action="store_true",
        help="split the data into a background of low rank, and sparse outliers",
    )
    _add_positive(
        command,
        "--sparse-weight",
        "W",
        "with --robust, the penalty on outliers (1 / sqrt of the data matrix's longer side)",
    )
    _add_positive(command, "--rtol", "R", "each mode's relative residual (0.001)", default=1e-3)
    _add_out(command, "MODES.nc")
    command.add_argument(
        "--plot", type=Path, metavar="FILE.png", help="draw the first modes (.png, .svg, .pdf)"
    )
    _add_scores(command)
    command.add_argument(
        "--loadings", type=Path, metavar="FILE.csv", help="write the modes, with the columns' names"
    )


def _project(command: argparse.ArgumentParser) -> None:
    """Put new samples on the modes that pca has saved.

    It uses the saved mean, weights, scales and mask. If the modes are a background from --robust,
    outliers do not move the scores, and the residual is the foreground.
    """
    command.add_argument("modes", type=Path, metavar="MODES", help="from 'lsketch pca'")
    command.add_argument("input", nargs="+", metavar="INPUT", help=_INPUT)
    _add_scores(command)
    command.add_argument(
        "--residual",
        type=Path,
        metavar="FILE",
        help="write INPUT minus its fit, in any format of 'lsketch rebuild'",
    )
    command.add_argument("--absolute", action="store_true", help="write the residual's magnitude")
    _add_reading(
        command,
        "reading INPUT (by default, with the options that MODES records, but --stride and --limit)",
        ("window", "hop", "flatten", "volumes"),
        has_defaults=False,
    )
    command.set_defaults(max_bytes=MAX_BYTES)


def _rebuild(command: argparse.ArgumentParser) -> None:
    """Turn the output of pca, factor or svd back into data, in the shape of its source.

    The extension sets the format: .npy, .tif, .nc, .nii, .nii.gz, .csv, .tsv, .png, .mp4, .mov, or
    .mkv and .avi for lossless video.
    """
    command.add_argument("result", type=Path, metavar="RESULT", help="a .npz or NetCDF file")
    _add_count(command, "--rank", "K", "use only the first K modes")
    command.add_argument(
        "--subtract-from",
        nargs="+",
        metavar="INPUT",
        help="write the result's own source minus the rebuilt data; for new data, see project",
    )
    _add_out(command, "FILE")
    _add_reading(
        command,
        "reading INPUT (by default, with the options that RESULT records)",
        ("flatten", "volumes"),
        has_defaults=False,
    )
    command.set_defaults(max_bytes=MAX_BYTES)


def _learn(command: argparse.ArgumentParser) -> None:
    """Learn a sketch from similar matrices.

    It holds some matrices out, and reports on them the normalised excess (the error above the exact
    SVD's, over the matrix's norm) of the learned sketch and of a random one. It also reports the
    speed-up, and after how many matrices learning has paid for itself.
    """
    _add_input(command)
    _add_count(command, "--rank", "K", "the rank to learn the sketch for", required=True)
    _add_count(command, "--size", "M", "the sketch's rows; more are slower but more accurate (2 K)")
    _add_out(command, "SKETCH.npz")
    _add_count(command, "--nonzeros", "N", "non-zeros in each column (1)", default=1)
    _add_count(command, "--effort", "N", "learn N times as long, for a lower error (1)", default=1)
    _add_count(
        command,
        "--memory",
        "MB",
        "the memory for the training set; if it needs more, an evenly spaced subset is used (1500)",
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
    """Measure a sketch's error on matrices, beside a random sketch's and the exact SVD's.

    The report and the plot show the normalised excess: the error above the exact SVD's, over the
    matrix's norm.
    """
    _add_sketch_and_input(command)
    _add_count(command, "--sample", "N", "measure N evenly spaced matrices (100)", default=100)
    command.add_argument(
        "--plot",
        type=Path,
        metavar="FILE.png",
        help="plot each matrix's normalised excess (.png, .svg, .pdf)",
    )


def _stream(command: argparse.ArgumentParser) -> None:
    """Summarise one long matrix A in one pass, by Frequent Directions.

    It writes a matrix B of a few orthogonal rows, such that B'B is near A'A. Several input matrices
    are stacked vertically to form A; with --flatten, each is one row of A.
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
    """Pick the columns that best approximate all others, despite outliers.

    It prints their indices, counted from 0 within the matrix as read, and their names if the file
    has any.
    """
    _add_input(command, left_out=("window", "hop"))
    _add_count(command, "--count", "C", "how many to pick", required=True)
    _add_standardize(command)
    command.add_argument(
        "--p", type=float, default=1.0, help="the error's entrywise l_p norm, for 1 <= P < 2 (1)"
    )


_COMMANDS = {
    "demo": _demo,
    "factor": _factor,
    "pca": _pca,
    "project": _project,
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
        help="add a random sketch of the same size: slower, but never worse than that sketch alone",
    )


def _add_input(command: argparse.ArgumentParser, left_out: tuple = ("flatten", "volumes")) -> None:
    command.add_argument("input", nargs="+", metavar="INPUT", help=_INPUT)
    _add_reading(command, "reading INPUT", left_out)


def _add_reading(
    command: argparse.ArgumentParser, title: str, left_out: tuple, has_defaults: bool = True
) -> None:
    """Adds a flag for each field of `ReadOptions` that is not `left_out`.

    Without `has_defaults`, only the flags that the user passes appear in the parsed arguments.
    """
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


def _add_standardize(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--standardize",
        action="store_true",
        help="measure each column in its standard deviations, as a table in mixed units needs",
    )


def _add_scores(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--scores", type=Path, metavar="FILE.csv", help="write the scores, with the samples' names"
    )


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

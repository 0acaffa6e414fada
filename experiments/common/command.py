"""The command line of every program: --config and its overrides, --workdir, --replay and --help."""

import argparse
import ast
import importlib
import itertools
import json
import re
import shlex
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NoReturn

from absl import flags
from ml_collections import ConfigDict, config_flags
from ml_collections.config_dict import placeholder

from experiments.common.data import is_built_in, name_of
from experiments.common.help import help_text
from experiments.common.interrupts import exit_on_interrupt
from experiments.common.report import announce, run_program
from experiments.common.run import Launch, with_plain_values
from experiments.common.sweep import set_own_option, without_fields
from lsketch.core.text import printable

# Each program's main config, which has all of its fields.
MAIN_CONFIGS = {
    "lra": "lra_bunny",
    "kmeans": "kmeans_bunny",
    "mrr": "mrr_electricity",
    "ihs": "ihs_lasso",
    "subproblems": "subproblems_electricity",
    "drift": "drift_bunny",
    "streaming": "streaming_noisy",
    "css": "css_synthetic",
    "pcp": "pcp_pines",
}
_SWEPT_AS = {"sizes": "size", "counts": "count"}


def run_experiment(program: str, run: Callable[[ConfigDict, Path, Launch], object]) -> None:
    """Parses the command line, and calls `run(config, workdir, launch)`."""
    exit_on_interrupt()
    command = shlex.join(["python", "-m", f"experiments.{program}", *sys.argv[1:]])
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--config")
    parser.add_argument("--replay", type=lambda text: Path(text).expanduser())
    parser.add_argument("--help", "-h", action="store_true")
    early, _ = parser.parse_known_args()
    main_config = importlib.import_module(f"configs.{MAIN_CONFIGS[program]}").get_config()
    main_file = f"configs/{MAIN_CONFIGS[program]}.py"
    if early.replay and early.config:
        _fail("--replay takes its config from the results: leave --config out.")
    if early.help:
        shown = _config_from_flags(program, early.config, main_config)
        print(help_text(program, shown, early.config or main_file))
        return
    if not (early.config or early.replay):
        _fail(f"Name a config, such as --config={main_file}, or see --help.")
    replayed = _read_results(early.replay, program) if early.replay else None
    recorded = ConfigDict(_with_tuples(replayed["config"])) if replayed else None
    config = _config_from_flags(program, early.config, main_config, recorded)

    def body() -> None:
        workdir = flags.FLAGS.workdir and Path(flags.FLAGS.workdir).expanduser()
        if early.replay:
            folder = _replay_folder(early.replay, workdir)
        else:
            folder = Path(workdir or _default_folder(early.config, config))
        run(config, folder, Launch(command, replayed))
        if early.replay:
            _compare_tables(early.replay.parent, folder)

    # `run_program` would parse the flags a second time, and so load the config anew.
    sys.argv[1:] = []
    run_program(body)


def _fail(cause: str) -> NoReturn:
    sys.exit(f"Error: {printable(cause)}")


def _config_from_flags(
    program: str, path: str | None, main: ConfigDict, recorded: ConfigDict | None = None
) -> ConfigDict:
    """The config from `path`, or else `recorded`, or else `main`, with the flags' overrides."""
    given = [argument for argument in sys.argv if argument not in ("--help", "-h")]
    sys.argv[:], own_options = _without_own_options(given, main)  # ml_collections reads sys.argv.
    flags.DEFINE_string("workdir", None, "Where to write.")
    flags.DEFINE_string("replay", None, "A results.json to run again.")
    try:
        if path:
            _check_config_file(path, program)
            config = config_flags.DEFINE_config_file("config", None, "A file in configs/.")
        else:
            start = main if recorded is None else _completed(recorded, main)
            config = config_flags.DEFINE_config_dict("config", start)
        _, *others = flags.FLAGS(sys.argv)
    except (flags.Error, AttributeError, LookupError, OSError, SyntaxError, TypeError) as error:
        cause = " ".join(str(error).split())
        _fail(f"{cause.rstrip('.')}. python -m experiments.{program} --help lists the options.")
    if others:
        _fail(f"Unexpected arguments {others}: write --flag=value.")
    chosen = with_plain_values(_completed(config.value, main) if path else config.value)
    for name, value in own_options.items():
        set_own_option(chosen, name, value)
    flagged = {match[1] for x in given if (match := re.match(r"--(?:no)?config\.([\w.]+)", x))}
    try:
        _let_flags_win(chosen, flagged)
    except ValueError as error:
        _fail(str(error))
    return chosen


def _without_own_options(arguments: list[str], main: ConfigDict) -> tuple[list[str], dict]:
    """Takes out each `--config.learn.NAME=VALUE` that only a user's method can know."""
    others, options, rest = [], {}, iter(arguments)
    for argument in rest:
        match = re.fullmatch(r"--config\.learn\.(\w+)(?:=(.*))?", argument, re.DOTALL)
        if not match or "learn" not in main or match[1] in main.learn:
            others.append(argument)
            continue
        text = next(rest, "") if match[2] is None else match[2]
        if match[2] is None and (not text or text.startswith("--")):
            _fail(f"{argument} needs a value: write {argument}=VALUE.")
        try:
            options[match[1]] = ast.literal_eval({"true": "True", "false": "False"}.get(text, text))
        except (ValueError, SyntaxError):
            options[match[1]] = text
    return others, options


def _let_flags_win(config: ConfigDict, flagged: set[str]) -> None:
    """Takes out of the config whatever would overrule one of the `flagged` fields."""
    if "data.name" in flagged and "data.path" not in flagged and is_built_in(config.data.name):
        config.data.path = ""
    fields = flagged | {_SWEPT_AS[name] for name in flagged & _SWEPT_AS.keys()}
    if swept := [name for name in config.sweep_over if name in fields and config.sweep]:
        if "sweep" in flagged:
            announce(f"Warning: --config.sweep sets {', '.join(swept)} too, and overrules its flag")
        else:
            without_fields(config, swept)


def _check_config_file(path: str, program: str) -> None:
    file = Path(path.partition(".py:")[0].removesuffix(".py") + ".py")  # options may follow a colon
    if not file.is_file():
        _fail(f"There is no config {path}: see configs/{program}_*.py.")
    owner = file.stem.partition("_")[0]
    if owner in MAIN_CONFIGS and owner != program and Path("configs", file.name).is_file():
        _fail(f"{path} is a config of experiments.{owner}: see configs/{program}_*.py.")


def _completed(config: ConfigDict, main: ConfigDict) -> ConfigDict:
    """`config`, with each field that it lacks taken from the program's main config.

    A config from an earlier release lacks the fields that were added later.
    """
    with config.unlocked():
        for name, value in main.items():
            if name == "generator":  # each generator has its own options
                continue
            if value is None and config.get(name) is None:
                if name in config:  # JSON has lost the type, which an override needs
                    del config[name]
                config[name] = placeholder(main.get_type(name))
            elif name not in config:
                config[name] = value
            elif isinstance(value, ConfigDict):
                _completed(config[name], value)
    return config


def _default_folder(config_path: str, config: ConfigDict) -> Path:
    """results/CONFIG, with the name of the user's data in place of the config's own."""
    stem = Path(config_path).stem
    name = name_of(config.data)
    if name != config.data.name:
        own_data = config.data.name.rpartition("_")[2]
        stem = "_".join([*(word for word in stem.split("_") if word != own_data), name])
    return Path("results", stem)


def _read_results(path: Path, program: str) -> Mapping[str, Any]:
    try:
        results = json.loads(path.read_bytes())
        is_results = isinstance(results["config"]["data"], dict)
    except OSError as error:
        _fail(f"Cannot replay {path}: {error.strerror}. Name the results.json of a finished run.")
    except (ValueError, KeyError, TypeError):
        is_results = False
    if not is_results:
        _fail(f"Cannot replay {path}: it is not the results.json of a run.")
    if results.get("program", program) != program:
        _fail(f"{path} is from experiments.{results['program']}: replay it with that program.")
    return results


def _with_tuples(value: Any) -> Any:
    """`value` with tuples in place of its lists, since JSON stores a config's tuples as lists."""
    if isinstance(value, dict):
        return {name: _with_tuples(item) for name, item in value.items()}
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value


def _replay_folder(results: Path, given: Path | None) -> Path:
    """The folder for a replay: `given`, or else the first free `replayN` beside `results`.

    A replay must compute every trial again, so the folder of a finished run is refused.
    """
    if given is None:
        folders = (results.parent / f"replay{number}" for number in itertools.count(1))
        return next(folder for folder in folders if not (folder / "results.json").exists())
    if Path(given, "results.json").exists():
        raise ValueError(f"{given} holds a finished run: give the replay another --workdir.")
    return Path(given)


def _compare_tables(recorded: Path, replayed: Path) -> None:
    old, new = recorded / "table.csv", replayed / "table.csv"
    if old.is_file():
        verdict = "is the same as" if old.read_bytes() == new.read_bytes() else "differs from"
        print(printable(f"{new} {verdict} {old}"))

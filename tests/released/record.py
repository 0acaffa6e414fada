"""Records what a release promises: its interface, and a saved file and a result of each kind.

Run it with a checkout of that release as the working folder and on the path:

    PYTHONPATH=. python PATH/tests/released/record.py PATH/tests/released/VERSION
"""

import argparse
import contextlib
import importlib
import inspect
import json
import pkgutil
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import tifffile
import xarray

import lsketch
from lsketch import sketches, stream
from lsketch.cli import main
from lsketch.cli.arguments import build_parser

STREAM_METHODS = [
    *("lazy_fd", "fd", "fast_fd", "alpha_fd", "fast_alpha_fd", "isvd", "space_saving"),
    *("compensative_fd", "norm", "priority", "varopt", "signs", "hashing", "osnap"),
]

# The command that writes each result file.
OUTPUTS = {
    "factor.npz": "factor field.nc --rank=2",
    "factor_centered.npz": "factor field.nc --rank=2 --center",
    "factor_colour.npz": "factor colour.tif --rank=2",
    "svd.npz": "svd sketch.npz field.nc",
    "pca.npz": "pca field.nc --rank=2",
    "pca.nc": "pca field.nc --rank=2",
    "pca_weighted.npz": "pca field.nc --rank=2 --area-weights",
    "pca_weighted.nc": "pca field.nc --rank=2 --area-weights",
}


def interface():
    """For each name, command, config and program: facts that a later release may only add to."""
    entries = {name: describe(thing) for name, thing in public_names()}
    entries |= {f"lsketch {command}": defaults for command, defaults in flags()}
    entries |= {f"configs/{config}.py": keys for config, keys in config_keys()}
    return entries | {f"python -m experiments.{program}": {} for program in programs()}


def public_names():
    packages = [module.name for module in pkgutil.iter_modules(lsketch.__path__)]
    for suffix in ["", *(f".{name}" for name in packages if name != "__main__")]:
        module = importlib.import_module(f"lsketch{suffix}")
        for name in getattr(module, "__all__", ()):
            yield f"{module.__name__}.{name}", getattr(module, name)


def describe(thing):
    facts = {}
    if inspect.isclass(thing):
        facts = {f".{name}": "member" for name in dir(thing) if not name.startswith("_")}
        if hasattr(thing, "_fields"):  # one more would break unpacking
            facts["fields"] = " ".join(thing._fields)
    for place, parameter in enumerate(inspect.signature(thing).parameters.values()):
        is_positional = parameter.kind == parameter.POSITIONAL_OR_KEYWORD
        facts[parameter.name] = f"at {place}" if is_positional else parameter.kind.description
        if parameter.default is not parameter.empty:
            default = parameter.default
            facts[f"{parameter.name}="] = getattr(default, "__name__", None) or repr(default)
    return facts


def flags():
    actions = build_parser()._actions
    (commands,) = [x for x in actions if isinstance(x, argparse._SubParsersAction)]
    for name, parser in commands.choices.items():
        defaults = {}
        for action in parser._actions:
            for flag in action.option_strings or [action.dest]:
                defaults[flag] = "required" if action.required else repr(action.default)
        yield name, defaults


def config_keys():
    def keys_of(config, prefix=""):
        for name, value in config.items():
            if hasattr(value, "items"):
                yield from keys_of(value, f"{prefix}{name}.")
            else:
                yield prefix + name

    for module in pkgutil.iter_modules(importlib.import_module("configs").__path__):
        config = importlib.import_module(f"configs.{module.name}")
        if hasattr(config, "get_config"):
            yield module.name, dict.fromkeys(keys_of(config.get_config()), "key")


def programs():
    folder = Path(importlib.import_module("experiments").__path__[0])
    for path in sorted([*folder.glob("*.py"), *folder.glob("*/__main__.py")]):
        if '__name__ == "__main__"' in path.read_text():
            yield path.relative_to(folder).parts[0].removesuffix(".py")


def result_of(saved, a):
    """What a user would compute from a loaded file."""
    if isinstance(saved, stream.Summary):
        b = np.asarray(stream.read(saved))
        return b.T @ b
    if isinstance(saved, lsketch.TwoSidedSketch):
        return np.asarray(lsketch.low_rank_two_sided(saved, a, rank=2).s)
    return np.asarray(saved @ a)


def save_each_kind(folder):
    key, a = jax.random.key(0), np.random.default_rng(0).normal(size=(24, 8)).astype(np.float32)
    kinds = {
        "sparse": sketches.sparse_jl_sketch(key, 4, 24, nonzeros=2),
        "dense": sketches.gaussian_sketch(key, 4, 24),
        "sample": lsketch.sample_rows(key, a, size=4),
        "hadamard": sketches.fast_jl_sketch(key, 4, 24),
    }
    kinds["stacked"] = lsketch.stack(*kinds.values())
    right = lsketch.count_sketch(key, 4, 8)
    kinds["two_sided"] = sketches.two_sided_sketch(key, kinds["sparse"], right)
    for method in STREAM_METHODS:
        kinds[f"stream_{method}"] = stream.update(stream.init(key, method, size=4, width=8), a)
    if "center" in inspect.signature(stream.init).parameters:  # these files are of format 2
        centered = stream.init(key, "lazy_fd", size=4, width=8, center=True)
        kinds["stream_centered"] = stream.update(centered, a + 3)
    kinds["pair"] = lsketch.TwoSidedSketch(lsketch.count_sketch(key, 8, 24), right)
    for name, saved in kinds.items():
        lsketch.save(folder / f"{name}.npz", saved)

    np.save(folder / "training.npy", np.stack([a + step for step in range(5)]))
    main(["learn", str(folder / "training.npy"), "--rank=2", f"--out={folder / 'learned.npz'}"])
    (folder / "training.npy").unlink()
    results = {path.stem: result_of(lsketch.load(path), a) for path in folder.glob("*.npz")}
    np.savez(folder.parent / "results.npz", a=a, **results)


def field():
    """A small climate field, with the labels that a result must keep."""
    coordinates = {
        "time": ("time", np.arange(5.0), {"units": "days since 2000-01-01"}),
        "lat": ("lat", np.linspace(-70, 70, 8), {"units": "degrees_north"}),
        "lon": ("lon", np.arange(0.0, 360, 60), {"units": "degrees_east"}),
    }
    values = 3 + np.random.default_rng(0).normal(size=(5, 8, 6)).astype(np.float32)
    return xarray.DataArray(values, coordinates, tuple(coordinates), "heat", {"units": "K"})


def run(command):
    if main(command.split()):
        sys.exit(f"lsketch {command} failed.")


def save_each_output(folder):
    """Writes the commands' result files, and beside their folder what `rebuild` makes of each."""
    rebuilt = {}
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        field().to_netcdf("field.nc")
        frames = np.random.default_rng(0).integers(0, 256, (2, 5, 4, 3), np.uint8)
        tifffile.imwrite("colour.tif", frames, photometric="rgb")
        run("learn field.nc --rank=2 --out=sketch.npz")
        for name, command in OUTPUTS.items():
            run(f"{command} --out={name}")
            run(f"rebuild {name} --out=rebuilt.npy")
            rebuilt[name] = np.load("rebuilt.npy")
            (folder / name).write_bytes(Path(name).read_bytes())
    np.savez(folder.parent / "rebuilt.npz", **rebuilt)


if __name__ == "__main__":
    target = Path(sys.argv[1]).resolve()
    (target / "files").mkdir(parents=True)
    lines = [f"{json.dumps(name)}: {json.dumps(facts)}" for name, facts in interface().items()]
    (target / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    save_each_kind(target / "files")
    (target / "outputs").mkdir()
    save_each_output(target / "outputs")

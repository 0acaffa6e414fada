"""What the tests of the programs share."""

import csv
import importlib


def config_of(name, **changes):
    config = importlib.import_module(f"configs.{name}").get_config()
    config.update_from_flattened_dict({key.replace("__", "."): v for key, v in changes.items()})
    return config


def read_table(workdir):
    with (workdir / "table.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))

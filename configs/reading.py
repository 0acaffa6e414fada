"""The options of lsketch's readers, as the part `data.read` of a configuration."""

from ml_collections import ConfigDict
from ml_collections.config_dict import placeholder

from lsketch.core.read_options import option_fields


def read_options() -> ConfigDict:
    """An unset field for each option of the readers. docs/guide/files.md lists them."""
    return ConfigDict(
        {field.name: placeholder(field.metadata["kind"]) for field in option_fields()}
    )

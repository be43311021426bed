"""Checks on the names of reactions, scenarios and pathogens, and on what a pathogen lists."""

from __future__ import annotations

import re

from ..errors import Key, ModelError, choose, shorten
from .network import Network
from .strata import array_of

MAX_NAME = 100
NAME_THE_INFECTED = (
    'Add a [pathogens] table to the model, such as disease = ["I"], or give --infected I (in Python, '
    "with_pathogens)."
)
_LABEL = re.compile(r"\w[\w.\-]*")


def check_label(name: str, key: Key) -> None:
    """Check the name of a reaction, pathogen or scenario."""
    if key[0] != "scenarios" and name.endswith("]"):
        name = array_of(name)
    if not _LABEL.fullmatch(name) or len(name) > MAX_NAME:
        raise ModelError(
            f"'{shorten(name)}' cannot be a name. Use up to {MAX_NAME} letters, digits, '_', '-' and '.', "
            "starting with a letter or a digit.",
            key,
        )
    if name in ("run", "time") and key[0] != "scenarios":
        raise ModelError(f"'{name}' names a dimension of the results. Choose another name.", key)


def check_pathogens(network: Network) -> None:
    """Raise at the first fault in the ``[pathogens]`` table, or in what ``[dispersion]`` takes from it."""
    for pathogen, carriers in network.pathogens.items():
        key = ("pathogens", pathogen)
        check_label(pathogen, key)
        if pathogen in ("any", "all"):
            raise ModelError(
                f"'{pathogen}' is how questions refer to several pathogens. Rename this one.", key
            )
        if not carriers or len(set(carriers)) < len(carriers):
            raise ModelError(f'List each compartment of \'{pathogen}\' once, as in ["E", "I"].', key)
        for name in carriers:
            choose("compartment", name, network.index, key)
    for name, variation in network.dispersion.items():
        key = ("dispersion", name)
        carriers = network.pathogens[choose("pathogen under [dispersion]:", name, network.pathogens, key)]
        for compartment in variation.among:
            choose(f"compartment of '{name}':", compartment, carriers, key)

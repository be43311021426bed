"""A pathogen in one stratum, written ``malaria[north]``, ``flu[child,north]`` or ``flu[age=2]``."""

from __future__ import annotations

from ..errors import ModelError, choose, shorten
from ..model.lowered import axes_of
from ..model.network import Network


def carriers_in(network: Network, text: str) -> list[int]:
    """Return the positions of the compartments that carry the pathogen in the stratum.

    A class that lacks one of the dimensions named is in no such stratum.
    """
    pathogen, _, inside = text.partition("[")
    choose("pathogen", pathogen, network.pathogens)
    places = {i: _place(network, network.compartments[i]) for i in network.carriers(pathogen)}
    axes: dict[str, dict[str, None]] = {}
    for place in places.values():
        for axis, label in place.items():
            axes.setdefault(axis, {})[label] = None
    if not axes:
        raise ModelError(f"No compartment of '{pathogen}' is stratified, so leave out [{shorten(inside)}.")
    if not inside.endswith("]"):
        raise ModelError(f"'{shorten(text)}' lacks its closing bracket.")
    wanted = [_axis_and_label(pathogen, axes, part) for part in inside[:-1].split(",")]
    found = [i for i, place in places.items() if all(place.get(axis) == label for axis, label in wanted)]
    if not found:
        raise ModelError(f"No compartment is in '{shorten(text)}'. Give one label for each dimension named.")
    return found


def _place(network: Network, compartment: str) -> dict[str, str]:
    """Return a compartment's label along each axis. The stages of a cell have those of the cell."""
    array, _, rest = compartment.partition("[")
    if array not in network.arrays:
        return {}
    return dict(zip(axes_of(network, array), rest.partition("]")[0].split(","), strict=True))


def _axis_and_label(pathogen: str, axes: dict[str, dict[str, None]], text: str) -> tuple[str, str]:
    axis, _, label = (part.strip() for part in text.rpartition("="))
    if axis:
        return axis, choose(f"label of {axis}:", label, axes[choose("dimension", axis, axes)])
    choose(f"stratum of {pathogen}:", label, [label for labels in axes.values() for label in labels])
    first, *others = (axis for axis, labels in axes.items() if label in labels)
    if others:
        raise ModelError(
            f"'{label}' is a label of both {first} and {others[0]}. Say which, as in "
            f"{pathogen}[{first}={label}]."
        )
    return first, label

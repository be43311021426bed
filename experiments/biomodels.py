"""Check published SBML models against libRoadRunner: python experiments/biomodels.py FOLDER

A file passes if it loads, its ODE agrees with libRoadRunner's, and it gives an ensemble. The error is the
largest difference in any compartment or output, relative to that variable's largest value.
"""

from __future__ import annotations

import argparse
import sys
import time
import warnings
from pathlib import Path

import libsbml
import numpy as np
import roadrunner

import stochco as sc

TOLERANCE = 1e-5
POINTS = 98
"""The times then miss round numbers, at which the tools may differ on whether `time > 20` has fired."""
NEGLIGIBLE = 1e-9
"""A variable that stays below this share of the population is compared on that scale: both solvers have an
absolute tolerance."""
SHARES_BELOW = 10
"""A smaller population is taken to be in shares."""


def reference(path: Path, names: list[str], times: np.ndarray, population: float) -> dict[str, np.ndarray]:
    """Return libRoadRunner's solution for each of our variables. A species is an amount in both."""
    runner = roadrunner.RoadRunner(plain_text(path))
    runner.integrator.relative_tolerance = 1e-11
    runner.integrator.absolute_tolerance = 1e-18 * population
    runner.integrator.maximum_num_steps = 10**6
    # Without a limit it can step over a short pulse.
    runner.integrator.maximum_time_step = float(times[1]) / 10
    known = set(runner.getIds())
    ids = [name if name in known else name.rstrip("_") for name in names]
    return dict(zip(names, np.array(runner.simulate(times=list(times), selections=ids)).T, strict=True))


def plain_text(path: Path) -> str:
    """Return a file's SBML as libRoadRunner needs it. stochco must have screened its external references."""
    document = libsbml.readSBMLFromFile(str(path.resolve()))
    if document.getPlugin("comp") is not None:
        convert(document, {"flatten comp": True})
    if document.getModel().getFunctionDefinition("rateOf") is not None:
        # libRoadRunner would take COPASI's stand-in for rateOf at its word, as NaN.
        document.setLevelAndVersion(3, 2, False)
        convert(document, {"replaceRateOf": True, "toFunction": False})
    return libsbml.writeSBMLToString(document)


def convert(document: libsbml.SBMLDocument, options: dict[str, bool]) -> None:
    """Run one of libSBML's converters."""
    properties = libsbml.ConversionProperties()
    for name, value in options.items():
        properties.addOption(name, value)
    if document.convert(properties) != libsbml.LIBSBML_OPERATION_SUCCESS:
        raise RuntimeError(f"libSBML cannot prepare it for libRoadRunner ({next(iter(options))}).")


def check(path: Path, arguments: argparse.Namespace) -> tuple[bool, str]:
    """Return whether a file passes, and its row of the table."""
    model = sc.load(path)
    population = sum(model.initial.values())
    ode = sc.solve_ode(model, arguments.until, POINTS)
    errors = {}
    for name, theirs in reference(path, list(map(str, ode.data_vars)), ode.time.values, population).items():
        # 0/0 is NaN for libRoadRunner, and 0 here.
        ours = ode[name].values
        compared = ~(np.isnan(theirs) & (ours == 0)) & (ours != theirs)
        size = max(np.abs(theirs[compared]).max(initial=0), np.abs(ours).max(), NEGLIGIBLE * population)
        errors[name] = np.nan_to_num(np.abs(ours - theirs)[compared].max(initial=0) / size, nan=np.inf)
    worst = max(errors, key=errors.__getitem__)
    scale = 1.0
    if 0 < population < SHARES_BELOW:
        # Large enough that the smallest share is somebody.
        smallest = min(x for x in model.initial.values() if x > 0)
        scale = max(arguments.scale, 10 ** np.ceil(-np.log10(smallest)))
    began = time.process_time()
    runs = sc.simulate(model.scaled(scale), arguments.until, arguments.runs, seed=arguments.seed)
    spent = time.process_time() - began
    finite = all(np.isfinite(runs.data[name]).all() for name in model.compartments)
    row = f"{len(model.reactions):>8} {errors[worst]:>9.1e} {worst[:24]:<24} {scale:>6.0g} {spent:>7.1f}"
    return bool(errors[worst] <= TOLERANCE and finite), row


def main() -> int:
    """Print the table, and return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--until", type=float, default=100.0, help="the horizon, which SBML does not give")
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--scale", type=float, default=1000.0, help="the least scale of a model in shares")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--warnings", action="store_true", help="print each model's warnings")
    arguments = parser.parse_args()
    paths = sorted(x for x in arguments.folder.glob("*") if x.suffix.lower() in (".xml", ".sbml"))
    if not paths:
        parser.error(f"{arguments.folder} has no .xml or .sbml file.")
    print(f"{'File':<24} Result Warnings Channels ODE error {'In':<24}  Scale CPU (s)")
    failures = 0
    for path in paths:
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", sc.StochcoWarning)
            try:
                passed, row = check(path, arguments)
            except (sc.StochcoError, RuntimeError) as error:
                passed, row = False, f"{type(error).__name__}: {error}"
        failures += not passed
        print(f"{path.stem:<24} {'pass' if passed else 'FAIL':<6} {len(said):>8} {row}", flush=True)
        if arguments.warnings:
            print("".join(f"    {item.message}\n" for item in said), end="")
    print(f"{len(paths) - failures} of {len(paths)} pass.")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())

"""Opening a D-Stability project."""

import os
from pathlib import Path

import shapely

from slopejax.errors import InputError
from slopejax.io.stix.analysis import read_analysis
from slopejax.io.stix.archive import opened
from slopejax.io.stix.catalogue import Calculation, calculations_in, choose
from slopejax.io.stix.loads import refuse_reinforcements
from slopejax.io.stix.notes import Notes
from slopejax.io.stix.stages import read_section
from slopejax.io.stix.values import Values, chosen_kind
from slopejax.model.model import Model
from slopejax.model.variables import numbers_in


def list_stix(path: str | os.PathLike[str]) -> list[Calculation]:
    """The calculations in a D-Stability `.stix` file."""
    with opened(Path(path)) as archive:
        return calculations_in(archive)


def read_stix(
    path: str | os.PathLike[str],
    *,
    scenario: int | None = None,
    calculation: int | None = None,
    values: str | None = None,
) -> Model:
    """One calculation of a D-Stability `.stix` file, as a model. Stored results are never read.

    Args:
        scenario: From 0; the stage, in files from before 2023. Not needed where only one fits.
        calculation: From 0, within the scenario. Not needed where only one fits.
        values: "plain", "design", "mean" or "stochastic", instead of the calculation's own. Only
            "stochastic" gives random variables and a model factor.
    """
    with opened(Path(path)) as archive:
        chosen, stages, settings = choose(calculations_in(archive), scenario, calculation)
        notes, parameters = Notes(), Values(chosen_kind(values, settings))
        if parameters.kind != chosen_kind(None, settings):
            notes.add(f"The calculation is {chosen.kind}, but the file's {parameters.kind} values are used.")
        reinforcements = archive.linked(stages[-1], "ReinforcementsId", "reinforcements")
        analysis, slip_line = read_analysis(
            settings, reinforcements, parameters.model_factor(settings), notes
        )
        refuse_reinforcements(reinforcements)
        try:
            section = read_section(archive, stages, parameters, notes)
            warnings = notes.on(slip_line)
        except shapely.errors.ShapelyError as error:
            raise InputError(f"Its geometry cannot be read ({error}). Correct it in D-Stability.") from None
        correlations = parameters.correlations(numbers_in(section))
        title = ": ".join(filter(None, (Path(path).stem, chosen.label)))
        return Model(section, analysis, correlations=correlations, title=title, warnings=warnings)

"""A study's simulator from a LISFLOOD-FP `.par` file. The driver itself says what can be varied."""

from contextlib import suppress
from typing import Any

from torchcal.core.errors import InputError, listing
from torchcal.core.supports import Support
from torchcal.formats.hydraulic import lisflood as files
from torchcal.formats.outputs import file_kind
from torchcal.formats.text import is_gzip, read_text
from torchcal.guessing.draft import Draft
from torchcal.guessing.folder import Folder
from torchcal.guessing.levels import overlap, size_name
from torchcal.guessing.names import FLOW, tokens
from torchcal.guessing.surroundings import Surroundings
from torchcal.simulation.recipes import Recipe, Values
from torchcal.simulation.simulators.kinds import declared_simulator
from torchcal.simulation.simulators.lisflood import OPTIONS

_MOST_MODELS = 20  # more are a copy for each run
_ROUGHNESS = {"n", "manning", "mannings", "roughness", "fric", "friction"}
_CHANNEL, _FLOODPLAIN = {"c", "ch", "chan", "channel", "river"}, {"fp", "floodplain", "plain"}
_USUAL = {"SGCn": 0.035, "fpfric": 0.06}  # where the .par gives none
# Ranges as multiples of the model's own value. Tables of Manning's n span about a factor of two
# for one kind of ground, and a large flood's flow is seldom gauged to better than a quarter.
_SPREADS = {
    "channel_roughness": (0.5, 2),
    "floodplain_roughness": (0.5, 2),
    "discharge": (0.75, 1.25),
}
_GEOMETRY = {"width_factor": {"low": 0.9, "high": 1.1}, "bed_offset": {"low": -0.5, "high": 0.5}}


class Model:
    """A `.par` file under its `name` in the folder, and the `terrain` that it names there."""

    def __init__(self, folder: Folder, name: str) -> None:
        path = folder.root / name
        self.name, self.par = name, files.Par.parse(read_text(path, 2**20), str(path))
        ground = self.par.entries.get("DEMfile")
        found = files.find_input(ground, [path.parent, folder.root]) if ground else None
        self.terrain = folder.inside(found) if found else None

    @property
    def fits_any_grid(self) -> bool:
        """Other grids have the terrain's cells, and a `.bci` file's flows are per metre of one."""
        named = self.par.entries.keys() & set(files.FILE_KEYWORDS)
        return named <= {"DEMfile", "riverfile", "multiriverfile", "bdyfile", "stagefile"}

    def entry(self, terrain: str | None, options: dict[str, str]) -> dict[str, Any]:
        """A level's `simulator`."""
        changed = {"keywords": {"DEMfile": terrain}} if terrain not in (None, self.terrain) else {}
        return {"lisflood": self.name} | ({"options": options} if options else {}) | changed

    def recipe(self, draft: Draft, terrain: str | None, **options: float) -> Recipe:
        """A run with these options, or the driver's reason against it."""
        level = {
            "name": "runs",
            "design": "-",
            "outputs": "-",
            "simulator": self.entry(terrain, {}),
        }
        with Draft(draft.path, levels=[level]).read_back() as study:
            return declared_simulator(study, study.levels[0]).recipe(Values({}), options, "run.max")


def find_models(folder: Folder, given: str | None, problems: list[str]) -> list[Model]:
    """The `.par` files that name a terrain. Why others cannot be read is added to `problems`."""
    if given is not None:
        return [Model(folder, folder.relative(given))]
    models = []
    for name in [name for name in folder.names if name.lower().endswith(".par")][:_MOST_MODELS]:
        try:
            models.append(Model(folder, name))
        except InputError as error:
            problems.append(str(error))
    return [model for model in models if "DEMfile" in model.par.entries]


def add_simulator(draft: Draft, models: list[Model]) -> None:
    """Let a study that has runs make more, if each parameter's name says what it changes."""
    options = {_option(name, entry): name for name, entry in draft.parameters.items()}
    known = {option: name for option, name in options.items() if option}
    unclear = [name for name in draft.parameters if name not in known.values()]
    entries = {}
    for level in draft.levels:
        terrain = level.get("terrain")
        own = [model for model in models if terrain and model.terrain == terrain]
        usable = own or [model for model in models if terrain and model.fits_any_grid]
        if len(usable) == 1:
            with suppress(InputError):
                usable[0].recipe(draft, terrain, **dict.fromkeys(known, 1.0))
                used = {o: n for o, n in known.items() if n not in level.get("absent", ())}
                entries[level["name"]] = usable[0].entry(terrain, used)
    if not entries or not draft.parameters:
        return
    for level in (each for each in draft.levels if each["name"] in entries):
        place = draft.hints[f"level {level['name']}"] if unclear else level
        place["simulator"] = entries[level["name"]]
    draft.checks["levels"].append(
        f"To make more runs, remove the # before 'simulator' and its lines, and add "
        f"{listing(unclear)} to its 'options', which are {listing(OPTIONS)}."
        if unclear
        else "The 'options' are guessed from the parameters' names. Before you simulate more runs, "
        "check that these were made so, and with this .par file."
    )


def _option(name: str, entry: dict[str, Any]) -> str | None:
    found = tokens(name)
    if "low" not in entry:
        return None
    if name.casefold() in OPTIONS:
        return name.casefold()
    if found == {"sgcn"} or (found & _ROUGHNESS and found & _CHANNEL):
        return "channel_roughness"
    if found == {"fpfric"} or (found & _ROUGHNESS and found & _FLOODPLAIN):
        return "floodplain_roughness"
    if "width" in found and entry["low"] <= 1 <= entry["high"]:
        return "width_factor"
    return "discharge" if found <= FLOW and entry["low"] > 0 else None


def model_study(draft: Draft, models: list[Model], around: Surroundings) -> None:
    """A study whose runs are still to be made."""
    if len(models) > 1:
        raise InputError(
            f"{around.folder.root} has no runs with a design table, and several LISFLOOD-FP "
            f"models: {listing(model.name for model in models)}. Pick one with the key 'lisflood'."
        )
    (model,) = models
    ranges = _ranges(draft, model)
    varied = [name for name in ranges if "roughness" in name] or list(ranges)[:1]
    if not varied:
        raise InputError(
            f"{model.par.source} has a manningfile, and neither a channel nor an inflow, so none "
            f"of {listing(OPTIONS)} can be varied. Write a study with placeholders by hand."
        )
    draft.parameters = {name: ranges[name] for name in varied}
    draft.hints["parameters"] = {name: each for name, each in ranges.items() if name not in varied}
    draft.checks["parameters"].append(
        "The ranges are only a start, around the model's own values. Set them to what you believe."
        + " Remove the # before any other parameter that is uncertain."
        * (len(ranges) > len(varied))
    )
    draft.output, draft.has_runs = {"name": "depth", "units": "m", "lower": 0}, False
    own = around.folder.read(str(model.terrain), gaps=True).support
    grids = _coarser(draft, model, own, around) | {str(model.terrain): own}
    for index, (terrain, grid) in enumerate(grids.items()):
        name = size_name(grid) or f"level{index + 1}"
        place = around.folder.unused(f"runs_{name}")
        design = around.folder.unused(f"design_{name}", ".csv")
        level = {"name": name, "design": design, "outputs": f"{place}/{{run}}.max.gz"}
        draft.levels.append(level | {"terrain": terrain, "simulator": model.entry(terrain, {})})
        draft.facts.append((f"level {name}", f"to be run by {model.name}; {grid.describe()}"))
    draft.checks["levels"] += [
        *model.par.doubts,
        "'simulate' starts the program lisflood. If that is not on the PATH, give its path as "
        "'executable' under 'simulator'. A level's 'runs' says how many to make.",
    ]
    around.guess_crs(draft, list(grids.values()))


def _coarser(draft: Draft, model: Model, own: Support, around: Surroundings) -> dict[str, Support]:
    """Other terrains of the same ground, one for each cell size, the coarsest first."""
    others = {
        name: each.support
        for name, each in around.terrains.items()
        if overlap(each.support, own) and size_name(each.support) != size_name(own)
    }
    usable = {
        size_name(grid): name
        for name, grid in others.items()
        if model.fits_any_grid and grid.spacing > own.spacing and _is_plain_ascii(around, name)
    }
    if usable:
        draft.checks["levels"].append(
            f"{listing(usable.values())} is taken as a coarser copy of the model's terrain."
        )
    if unused := [name for name in others if name not in usable.values()]:
        draft.checks["levels"].append(
            f"{listing(unused)} has other cells than the model. Add a level to run on it too."
        )
    return {
        name: others[name] for name in sorted(usable.values(), key=lambda n: -others[n].spacing)
    }


def _is_plain_ascii(around: Surroundings, name: str) -> bool:
    path = around.folder.root / name
    return file_kind(path) == "ESRI ASCII" and not is_gzip(path)


def _ranges(draft: Draft, model: Model) -> dict[str, dict[str, Any]]:
    """A range for each option that has an effect on this model."""
    plain, recipes = model.recipe(draft, None), {}
    for option in OPTIONS:
        with suppress(InputError):
            recipes[option] = model.recipe(draft, None, **{option: 1.0})
    entries = model.par.entries
    own = {keyword: float(entries.get(keyword) or usual) for keyword, usual in _USUAL.items()}
    rivers = [files.split(text) for name, text in plain.texts.items() if name.endswith(".river")]
    points = [point for river in rivers for point in files.river_points(river, model.name)]
    sections = [float(words[3]) for words, count in points if count >= 5] or [own["SGCn"]]
    values = {
        "channel_roughness": sum(sections) / len(sections),
        "floodplain_roughness": own["fpfric"],
    }
    values["discharge"] = _inflow(plain, recipes["discharge"]) if "discharge" in recipes else 0
    ranges = {
        option: {"low": _about(low * values[option]), "high": _about(high * values[option])}
        for option, (low, high) in _SPREADS.items()
        if option in recipes and values[option] > 0
    }
    return ranges | {option: each for option, each in _GEOMETRY.items() if option in recipes}


def _about(value: float) -> float:
    return float(f"{value:.2g}")


def _inflow(plain: Recipe, scaled: Recipe) -> float:
    """The model's own discharge: the factor by which its flows exceed those that sum to one."""
    for name, text in plain.texts.items():
        for before, after in zip(text.split(), scaled.texts[name].split(), strict=True):
            if before != after and float(before) != float(after):
                return float(before) / float(after)
    return 1.0

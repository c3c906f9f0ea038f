"""Training an upskiller in three passes over the events, holding one event at a time."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from torchcal.core.checks import checked_seed
from torchcal.core.devices import resolve_device
from torchcal.core.errors import InputError
from torchcal.core.isolation import isolated
from torchcal.core.progress import tracked
from torchcal.core.study import Study
from torchcal.core.supports import TimeAxis
from torchcal.core.units import factor, known_unit
from torchcal.emulation.basis.streaming import StreamedBasis
from torchcal.emulation.fit.trainer import TrainerOptions
from torchcal.upskilling.config import MOST_INDUCING, UpskillConfig
from torchcal.upskilling.events import Events
from torchcal.upskilling.inputs import Place, Summary, Transfer
from torchcal.upskilling.memory import Memory
from torchcal.upskilling.patterns import Patterns
from torchcal.upskilling.sparse_gp import fit_sparse_gp
from torchcal.upskilling.training_range import Clock, Range
from torchcal.upskilling.upskiller import Upskiller, maps_of
from torchcal.upskilling.wet_probability import WetProbability

MOST_SNAPSHOTS = 100_000
MOST_WET_CELLS = 2_000_000
_LEAST_SNAPSHOTS = 5
_COARSE_COMPONENTS = 20
_INDUCING_SHARE = 0.02
_FOLDS = 6
_KEPT_VALUES = 2**24  # fine depths kept in memory to learn the errors from


def train_upskiller(
    study: Study,
    config: Mapping[str, Any],
    *,
    seed: int | None = 0,
    device: str = "auto",
    trainer: TrainerOptions | None = None,
) -> Upskiller:
    """Learn the study's finest level from its cheapest, with the keys of `model/lsg.yaml`.

    `trainer` holds options of Lightning's `Trainer`.
    """
    checked, seed = UpskillConfig.check(config, "model."), checked_seed(seed)
    return fit_events(Events(study), checked, seed, device, trainer)


def fit_events(
    events: Events, config: UpskillConfig, seed: int, device: str, trainer: TrainerOptions | None
) -> Upskiller:
    """Train on these events."""
    place, rng = resolve_device(device), np.random.default_rng(seed)
    threshold = config.wet_depth * factor("m", known_unit(events.output.units), "model.wet_depth")
    levels = events.coarse, events.fine
    for level in levels:
        if config.inputs == "surface" and level.terrain is None:
            raise InputError(
                f"model={config.name} transfers the water surface, but level '{level.name}' of "
                f"{events.source} has no terrain. Add 'terrain' to it, or use model=lsg."
            )
    highest, deepest, axes = _survey(events, threshold)
    coarse_wet, fine_wet = highest > threshold, deepest > threshold
    places = (Place(lv.name, lv.support, lv.terrain, events.gaps[lv.name]) for lv in levels)
    transfer = Transfer(*places)
    coarse_patterns, patterns = _patterns(events, coarse_wet, fine_wet, threshold, config)

    lengths = [times.size for times in axes]
    share = min(max(_KEPT_VALUES / fine_wet.sum(), 50) / sum(lengths), 1)
    kept = rng.permutation(sum(lengths)) < share * sum(lengths)
    summaries, laid, fine_coefficients, truths = [], [], [], []
    marks = np.split(kept, np.cumsum(lengths)[:-1])
    for event, marked in zip(tracked("Projecting the snapshots", events), marks, strict=True):
        summaries.append(Summary.of(event.coarse, coarse_patterns, events.coarse.support.areas))
        if config.inputs == "surface":
            laid.append(transfer.coefficients(event.coarse, list(patterns.values())))
        fine_coefficients.append([each.coefficients(event.fine) for each in patterns.values()])
        truths.append(event.fine[np.ix_(marked, fine_wet)])

    clock, memory = Clock.of(axes), None
    if config.inputs == "memory":
        clocks = [clock.elapsed(t, f"event {n}") for t, n in zip(axes, events.names, strict=True)]
        volumes = np.concatenate([each.volume for each in summaries])
        memory = Memory.of(volumes, float(coarse_patterns.basis.variances[0]) ** 0.5, clocks)
        laid = [
            memory.inputs(s.coefficients, s.volume, c)
            for s, c in zip(summaries, clocks, strict=True)
        ]
    inputs, coefficients = np.vstack(laid), np.block(fine_coefficients)
    scaling = _scaling(inputs, alike=memory is None)
    with isolated(seed, place):
        gp, held_out, variances = fit_sparse_gp(
            (inputs - scaling[0]) / scaling[1],
            coefficients,
            _folds(lengths, rng),
            shared=config.gp == "shared",
            inducing=min(max(config.inducing, int(_INDUCING_SHARE * len(inputs))), MOST_INDUCING),
            steps=config.steps,
            seed=seed,
            device=place,
            trainer=trainer,
        )
    variance = variances.sum(axis=1)
    best = maps_of(patterns, coefficients[kept]).get("depth")
    maps = maps_of(patterns, held_out[kept])
    return Upskiller(
        config,
        events.output,
        transfer,
        coarse_patterns,
        patterns,
        memory,
        scaling,
        gp,
        WetProbability.learn(np.vstack(truths), maps, variance[kept], best, threshold, rng),
        clock,
        Range.of(summaries, variance, highest),
        {"events": len(events), "snapshots": len(inputs)},
    )


def _survey(events: Events, threshold: float) -> tuple[np.ndarray, np.ndarray, list[TimeAxis]]:
    """The greatest depth of each coarse and each fine cell, and each event's times."""
    coarse, fine = (np.zeros(each.support.size, "f4") for each in (events.coarse, events.fine))
    axes: list[TimeAxis] = []
    for event in tracked("Reading the events", events):
        coarse = np.maximum(coarse, event.coarse.max(axis=0))
        fine = np.maximum(fine, event.fine.max(axis=0))
        axes.append(event.times)
        snapshots = sum(times.size for times in axes)
        if snapshots > MOST_SNAPSHOTS or (fine > threshold).sum() > MOST_WET_CELLS:
            raise InputError(
                f"{events.source} has more than {MOST_SNAPSHOTS:,} snapshots or more than "
                f"{MOST_WET_CELLS:,} cells that flood. Write fewer snapshots, or split the area."
            )
    if snapshots < _LEAST_SNAPSHOTS:
        raise InputError(
            f"{events.source} has {snapshots} snapshots to train on, but at least "
            f"{_LEAST_SNAPSHOTS} are needed. Add events, or write snapshots more often."
        )
    for level, depths in ((events.coarse, coarse), (events.fine, fine)):
        if depths.max() <= threshold:
            raise InputError(
                f"No cell of level '{level.name}' in {events.source} is ever deeper than "
                f"{threshold:g}. Check the runs, or lower model.wet_depth."
            )
    return coarse, fine, axes


def _patterns(
    events: Events,
    coarse_wet: np.ndarray,
    fine_wet: np.ndarray,
    threshold: float,
    config: UpskillConfig,
) -> tuple[Patterns, dict[str, Patterns]]:
    """The coarse level's patterns of depth, and the fine level's of each target."""
    coarse = Patterns.blank(coarse_wet, events.coarse.support.areas, "root_area")
    depth = Patterns.blank(fine_wet, events.fine.support.areas, config.weights)
    blanks = {"depth": depth, "extent": replace(depth, threshold=threshold)}
    stream = StreamedBasis(len(coarse.cells), _COARSE_COMPONENTS)
    streams = {name: StreamedBasis(len(depth.cells), config.components) for name in config.targets}
    for event in tracked("Finding the patterns", events):
        stream.add(coarse.weighted(event.coarse))
        for name, each in streams.items():
            each.add(blanks[name].weighted(event.fine))
    coarse = coarse.found(stream)
    fine: dict[str, Patterns] = {
        name: blanks[name].found(each, significant_only=config.significant_only).standardised()
        for name, each in sorted(streams.items())
    }
    for level, found in ((events.coarse, [coarse]), (events.fine, list(fine.values()))):
        if not any(map(len, found)):
            raise InputError(
                f"The flood at level '{level.name}' of {events.source} is the same in every "
                "snapshot, so there is nothing to learn. Check the runs."
            )
    return coarse, fine


def _scaling(inputs: np.ndarray, *, alike: bool) -> np.ndarray:
    """Centres and spreads `(2, inputs)` that make the variances sum to one, all `alike` or not."""
    variances = inputs.var(axis=0)
    squares = variances * len(variances) if alike else np.full_like(variances, variances.sum())
    return np.stack([inputs.mean(axis=0), np.sqrt(np.where(squares > 1e-20, squares, 1))])


def _folds(lengths: list[int], rng: np.random.Generator) -> np.ndarray:
    """A fold for each snapshot: whole events, or stretches of time if there is only one."""
    if len(lengths) == 1:
        return np.arange(lengths[0]) * _FOLDS // lengths[0]
    return np.repeat(rng.permutation(len(lengths)) % _FOLDS, lengths)

"""The comparison of Roth et al. (2022) as one Hydra sweep: `python benchmarks/scalar.py`.

On the flood example with four parameters, a run at the true setting is the observation. Each of
the six distance emulators, and the default on whole maps, is cross-validated and calibrated. Its
posterior is then run through the fine simulator, and the mean map is scored against the true one,
for the calibration event and for a second discharge. The keys are in `scalar.yaml`.
"""

from functools import cache
from pathlib import Path

import hydra
import numpy as np
import pandas as pd
from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf

import torchcal
from torchcal.core import scores
from torchcal.examples.flood import TRUTH, flood_field, flood_study
from torchcal.formats.presets import CONFIGS
from torchcal.formats.rasters.geotiff import write_geotiff

OmegaConf.register_new_resolver("torchcal_configs", lambda: str(CONFIGS))
study_of = cache(flood_study)
SCORES = (
    scores.rmse,
    scores.euclidean_distance,
    scores.percent_bias,
    scores.fit,
    scores.correctness,
)
posteriors, projections = [], []


@hydra.main(".", "scalar", version_base="1.3")
def job(config):
    folder = Path(HydraConfig.get().runtime.output_dir)
    study = study_of(4, fine=config.fine, coarse=config.coarse, seed=config.seed)
    seen = flood_field(TRUTH, discharge=config.discharges[0])
    observation, sampler = folder / "observation.tif", "smc"
    write_geotiff(observation, seen.values, seen.support)
    model = OmegaConf.to_container(config.model)
    if model["name"] != "default":
        model["distance_to"], observation, sampler = observation, 0, "independence"

    options = {"model": model, "levels": list(config.levels), "seed": config.seed}
    validation = torchcal.validate(study, truths=0, **options)
    posterior = torchcal.calibrate(
        validation.emulator, observation, sampler=sampler, discrepancy="none", seed=config.seed
    )
    torchcal.report(posterior, folder / "report.html")
    case = {"model": model["name"], "levels": "+".join(config.levels)}
    errors = {"cross-validated RMSE": np.sqrt(np.mean(validation.runs["rmse"] ** 2))}
    ends = {name: posterior.draws[name].quantile([0.025, 0.975]).values for name in TRUTH}
    posteriors.append(
        case | errors | {name: f"{a:.3g} to {b:.3g}" for name, (a, b) in ends.items()}
    )

    draws = posterior.thinned(config.thinned)[list(TRUTH)].to_dict("records")
    for discharge in config.discharges:
        mean = np.mean([flood_field(draw, discharge=discharge).values for draw in draws], axis=0)
        truth = flood_field(TRUTH, discharge=discharge).values
        scored = {score.__name__: score(mean, truth) for score in SCORES}
        projections.append(case | {"discharge": discharge} | scored)
    for name, rows in (("posteriors", posteriors), ("projections", projections)):
        pd.DataFrame(rows).to_csv(folder.parent / f"{name}.csv", index=False)


if __name__ == "__main__":
    job()
    print(f"The truth: {TRUTH}")
    for rows in (posteriors, projections):
        print(pd.DataFrame(rows).to_string(index=False, float_format="{:.4g}".format))

"""Multi-fidelity emulation and Bayesian calibration of flood simulators."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchcal.api import calibrate, load, pyro_model, report, train, validate
    from torchcal.calibration.posterior import Posterior
    from torchcal.core.errors import InputError, TorchcalWarning
    from torchcal.core.fields import Field
    from torchcal.core.observations import Extent, Marks, Measured
    from torchcal.core.parameters import Parameter
    from torchcal.core.priors import Prior
    from torchcal.core.study import Level, Output, Study
    from torchcal.core.supports import Grid, Mesh, Scalar, TimeAxis
    from torchcal.emulation.emulator import Emulator
    from torchcal.formats.outputs import read
    from torchcal.formats.study.levels import read_study
    from torchcal.inversion.model import InverseModel
    from torchcal.projection.maps import Projection, project
    from torchcal.simulation.designs.tables import design
    from torchcal.simulation.ensemble import simulate
    from torchcal.upskilling.upskiller import Upskiller
    from torchcal.validation.emulators import Validation
    from torchcal.validation.events import EventValidation
    from torchcal.validation.reality import RealityValidation
    from torchcal.validation.sensitivity import sensitivity

# Names load on first use, so that importing torchcal does not load torch.
_HOMES = {
    "api": ("calibrate", "load", "pyro_model", "report", "train", "validate"),
    "calibration.posterior": ("Posterior",),
    "projection.maps": ("Projection", "project"),
    "core.errors": ("InputError", "TorchcalWarning"),
    "core.fields": ("Field",),
    "core.observations": ("Extent", "Marks", "Measured"),
    "core.parameters": ("Parameter",),
    "core.priors": ("Prior",),
    "core.study": ("Level", "Output", "Study"),
    "core.supports": ("Grid", "Mesh", "Scalar", "TimeAxis"),
    "emulation.emulator": ("Emulator",),
    "formats.outputs": ("read",),
    "formats.study.levels": ("read_study",),
    "simulation.designs.tables": ("design",),
    "simulation.ensemble": ("simulate",),
    "inversion.model": ("InverseModel",),
    "upskilling.upskiller": ("Upskiller",),
    "validation.emulators": ("Validation",),
    "validation.events": ("EventValidation",),
    "validation.reality": ("RealityValidation",),
    "validation.sensitivity": ("sensitivity",),
}

__all__ = [
    "Emulator",
    "EventValidation",
    "Extent",
    "Field",
    "Grid",
    "InputError",
    "InverseModel",
    "Level",
    "Marks",
    "Measured",
    "Mesh",
    "Output",
    "Parameter",
    "Posterior",
    "Prior",
    "Projection",
    "RealityValidation",
    "Scalar",
    "Study",
    "TimeAxis",
    "TorchcalWarning",
    "Upskiller",
    "Validation",
    "calibrate",
    "design",
    "load",
    "project",
    "pyro_model",
    "read",
    "read_study",
    "report",
    "sensitivity",
    "simulate",
    "train",
    "validate",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"torchcal.{module}"), name)
    raise AttributeError(f"module 'torchcal' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__

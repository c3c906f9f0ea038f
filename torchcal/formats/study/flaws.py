"""What the design tables of a study file cannot show, whether or not their runs exist."""

from torchcal.core.design_flaws import design_flaws, design_report
from torchcal.core.errors import held_warnings, warn
from torchcal.formats.study.designs import read_design
from torchcal.formats.study.schema import StudyFile
from torchcal.formats.tables.sheets import read_sheet


def warn_of_tables(study: StudyFile) -> None:
    flaws: dict[str, list[str]] = {level.name: [] for level in study.levels}
    for level in study.levels:
        path = study.resolve(level.design)
        if path.is_file() and read_sheet(path).lines:
            with held_warnings():  # they come when the table is used
                design = read_design(study, level)
            flaws[level.name] = design_flaws(study.space, design.settings, design.absent)
    if report := design_report(study.space, flaws, str(study.path)):
        warn(report)

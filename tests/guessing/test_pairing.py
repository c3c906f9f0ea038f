import numpy as np
import pytest

from torchcal.core.errors import InputError, TorchcalWarning


def levels(draft):
    return [(level["name"], level["design"], level["outputs"]) for level in draft.levels]


def checks(draft):
    return " ".join(check for each in draft.checks.values() for check in each)


@pytest.mark.parametrize(
    "pattern",
    [
        "Run_{run}.max",
        "10m/run_{run:03d}/depth.asc",
        "runs/{run:02d}/RES{run}.MAX",
        "n_{rough}_q_{flow}.asc",
        'Flüsse #1: it\'s "so" {{x}} [2]/a, b {run}.asc',
        "re\u0301sultats\u00a0\uff11/{run}.asc",
    ],
)
def test_the_pattern_is_found(site, pattern):
    site.runs(pattern, site.design())
    assert levels(site.paired()) == [("10m", "design.csv", pattern)]


@pytest.mark.parametrize(
    "names",
    [
        ["base", "base high", "wet", "Dry", "dry-2"],
        ["R1", "R10", "R2", "R11", "R100"],
        ["out/a.asc", "out/b.asc", "other/a.asc", "c.asc", "d.asc"],
    ],
)
def test_runs_may_be_named_by_text(site, names):
    pattern = "{run}" if "." in names[0] else "maps/{run}.asc"
    site.runs(pattern, site.design(count=5, run=names))
    assert site.paired().levels[0]["outputs"] == pattern


def test_of_two_columns_of_names_the_one_that_fits_is_used(site):
    site.runs("{RunID}/a.asc", site.design(RunID=[f"S{n:02d}" for n in range(12)]))
    assert site.paired().levels[0]["outputs"] == "{RunID}/a.asc"


@pytest.mark.parametrize("first", [0, 1])
def test_a_table_without_names_gets_a_numbered_copy(site, first):
    design = site.design(None, first=first)
    design.drop(columns="run").to_csv(site.path("lhs.csv"), index=False)
    before = site.path("lhs.csv").read_bytes()
    site.runs("Run_{run}.asc", design)
    draft = site.paired()
    assert draft.levels[0]["design"] == f"lhs_from_{first}.csv"
    assert "only if they were run in that order" in checks(draft)
    assert site.path("lhs.csv").read_bytes() == before


def test_a_table_without_names_must_fit_exactly(site):
    design = site.design(None)
    design.drop(columns="run").to_csv(site.path("lhs.csv"), index=False)
    site.runs("Run_{run}.asc", design.drop(index=4))
    with pytest.raises(InputError, match=r"lhs.csv \(12 rows\).*Run_N.asc \(11\)"):
        site.init()


def test_a_table_that_was_sorted_is_not_numbered_again(site):
    design = site.design(None, first=0)
    site.runs("Run_{run}.asc", design)
    design.drop(columns="run").sort_values("flow").to_csv(site.path("lhs.csv"))
    with pytest.raises(InputError, match="Give the table a column 'run'"):
        site.init()
    design.drop(columns="run").to_csv(site.path("lhs.csv"))
    assert site.paired().levels[0]["design"] == "lhs_from_0.csv"


def test_a_table_may_hold_paths_of_windows(site):
    site.runs("out/{run}.asc", site.design(None))
    site.design(run=None, file=[f"out\\{n}.asc" for n in range(1, 13)])
    assert site.paired().levels[0]["outputs"] == "{file}"


def test_runs_that_are_called_like_an_input_are_named(site):
    design = site.design()
    site.runs("coarse/{run}.asc", design, cell=20)
    site.runs("lidar/{run}.asc", design)
    assert "not used: lidar/{run}.asc (12)" in checks(site.paired())


def test_levels_go_by_cell_size_with_the_table_that_fits(site):
    coarse = site.design("a.csv", 24)
    coarse[:12].to_csv(site.path("b.csv"), index=False)
    coarse[:6].to_csv(site.path("c.csv"), index=False)
    site.runs("x/{run}.max", coarse, cell=20)
    site.runs("y/{run}.max", coarse[:12], cell=5)
    site.runs("more/{run}.max", site.design("more/design.csv", 8, seed=1), cell=5)
    draft = site.paired()
    assert levels(draft) == [("20m", "a.csv", "x/{run}.max"), ("5m", "b.csv", "y/{run}.max")]
    assert "not used: more/{run}.max (8)" in checks(draft)


def test_numbers_in_folders_are_not_taken_for_runs(site):
    design = site.design()
    for level, cell in enumerate((20, 10, 5), 1):
        site.runs(f"level{level}/{{run}}.asc", design, cell=cell)
    draft = site.paired()
    assert [each[2] for each in levels(draft)] == [f"level{n}/{{run}}.asc" for n in "123"]
    assert draft.output["name"] == "depth"


def test_names_tell_tables_of_one_size_apart(site):
    site.runs("coarse/{run}.asc", site.design("design_coarse.csv"), cell=20)
    fine = site.design("design_fine.csv", seed=1)
    site.runs("fine/{run}.asc", fine)
    assert [level["design"] for level in site.paired().levels] == [
        "design_coarse.csv",
        "design_fine.csv",
    ]


def test_tables_that_nothing_tells_apart_are_refused_until_named(site):
    site.design("design_1.csv")
    site.runs("runs/{run}.asc", site.design("design_2.csv", seed=1))
    with pytest.raises(InputError, match=r"design_1.csv or of design_2.csv.*design and outputs"):
        site.init()
    assert not site.path("study.yaml").exists()
    assert site.paired(design="design_2.csv").levels[0]["design"] == "design_2.csv"


def test_a_table_named_after_unfinished_runs_is_not_passed_over(site):
    site.design("design_pilot.csv", 8)
    site.runs("fine/{run}.asc", site.design("design_fine.csv", 24, seed=1)[:8])
    with pytest.raises(InputError, match=r"design_pilot.csv or of design_fine.csv"):
        site.init()


def test_a_table_named_after_other_runs_is_not_taken(site):
    site.runs("extra/{run}.asc", site.design("extra/design.csv", 8))
    site.runs("runs/{run}.asc", site.design(None, 8, seed=1), cell=5)
    with pytest.raises(InputError, match=r"named after extra/{run}.asc"):
        site.init()


def test_counting_from_zero_against_one_is_refused(site):
    site.runs("{run}.asc", site.design(None, first=0))
    site.design()
    with pytest.raises(InputError, match="has 11 of them in its 12 rows"):
        site.init()


def test_a_level_without_a_table_of_its_own_is_refused_until_named(site):
    design = site.design(count=24)
    site.runs("a/{run}.asc", design, cell=20)
    site.runs("b/{run}.asc", design[:8])
    with pytest.raises(InputError, match=r'"outputs=\[a/{run}.asc,b/{run}.asc\]"'):
        site.init()
    with pytest.warns(TorchcalWarning, match="left out"):
        assert site.paired(design="design.csv", outputs=["a/{run}.asc", "b/{run}.asc"]).skip_failed


def test_missing_runs_are_named(site):
    site.runs("{run}.asc", site.design().drop(index=[0, 6]))
    with pytest.warns(TorchcalWarning, match="left out"):
        draft = site.paired()
    assert draft.skip_failed
    assert "2 of the 12 runs" in checks(draft)
    assert "1.asc does not exist" in checks(draft)


def test_peak_depth_is_chosen_among_a_runs_files(site):
    design = site.design()
    site.runs("{run}/res.max", design)
    for other in ("res.mxe", "res.maxtm", "res-0000.wd", "res-0001.wd", "dem.asc", "velocity.asc"):
        site.runs(f"{{run}}/{other}", design.assign(rough=9))
    draft = site.paired()
    assert draft.levels[0]["outputs"] == "{run}/res.max"
    assert "{run}/res-*.wd" in checks(draft)


@pytest.mark.parametrize("steps", [3, 20])
def test_numbered_files_of_a_run_may_be_time_steps(site, steps):
    design = site.design(count=6)
    for step in range(steps):
        site.runs(f"run{{run}}/depth_{step:03d}.asc", design)
    with pytest.raises(InputError, match=r"outputs=run{run}/depth_\*.asc"):
        site.init()
    assert site.paired(outputs="run{run}/depth_*.asc").levels[0]["design"] == "design.csv"


def test_two_events_or_places_are_refused(site):
    design = site.design()
    site.runs("north/{run}.max", design)
    site.runs("south/{run}.max", design)
    with pytest.raises(InputError, match=r"which of north/{run}.max, south/{run}.max"):
        site.init()
    site.runs("south/{run}.max", design, cell=20, west=1000)
    with pytest.raises(InputError, match="different ground"):
        site.init()


def test_one_file_may_hold_all_runs(site):
    fine, coarse = site.design("design_fine.csv"), site.design("design_coarse.csv", 20, seed=1)
    for name, design in (("fine", fine), ("coarse", coarse)):
        peaks = design[["run", "rough"]].rename(columns={"rough": "depth (cm)"})
        peaks[::-1].to_csv(site.path(f"peaks_{name}.csv"), index=False)
    draft = site.paired()
    assert [level["outputs"] for level in draft.levels] == ["peaks_coarse.csv", "peaks_fine.csv"]
    assert draft.output == {"name": "depth", "units": "cm", "lower": 0}


def test_rows_without_labels_are_taken_in_order_and_that_is_said(site):
    design = site.design("x.csv")
    np.save(site.path("flows.npy"), np.outer(design["rough"], [1, 2, 3]))
    assert "in the order of x.csv" in checks(site.paired())
    design.sort_values("flow").to_csv(site.path("x.csv"))
    with pytest.raises(InputError, match="no runs that fit"):
        site.init(name="b.yaml")


def test_a_table_of_several_results_needs_the_variable(site):
    design = site.design()
    results = design.rename(columns={"rough": "peak", "flow": "volume"})
    results.to_csv(site.path("summary.csv"), index=False)
    with pytest.raises(InputError, match=r"peak, volume.*'variable'"):
        site.init()
    assert site.paired(variable="peak").output["variable"] == "peak"

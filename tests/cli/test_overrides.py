import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import given
from hypothesis import strategies as st

from torchcal.cli.overrides import protect, restored


def parsed(argument, sweep=False):
    return OverridesParser.create().parse_override(protect(argument, sweep=sweep))


def value(argument):
    return restored(parsed(argument).value())


PATHS = [
    r"\\server\share\runs\a.csv",
    r"\\server\c$\Flüsse (2)\a.csv",
    r"\\?\UNC\server\share\a.csv",
    r"\\server/share/a.csv",
    r"C:\runs\(old)\[1]\ a.csv",
    "C:\\runs\\",
    r"D:\O'Brien\a=1.csv",
]


@pytest.mark.parametrize("path", PATHS)
def test_windows_paths_arrive_as_typed(path):
    for typed in (path, f'"{path}"'):
        assert value(f"out={typed}") == path
        assert value(f"observation=[{typed}, {typed}]") == [path, path]
        nested = value(f"observation=[{{file:{typed},fixed:{{q:19.7}}}},{{own:[q],file:{typed}}}]")
        assert nested == [{"file": path, "fixed": {"q": 19.7}}, {"own": ["q"], "file": path}]
    jobs = parsed(f"study={path},b.yaml", sweep=True).sweep_string_iterator()
    assert [value(f"study={job}") for job in jobs] == [path, "b.yaml"]


@pytest.mark.parametrize(
    ("argument", "expected"),
    [
        ("fixed={discharge:19.7}", {"discharge": 19.7}),
        ("fixed={θ: 1, 'n (bed)': 2e-2, kind: clay}", {"θ": 1, "n (bed)": 0.02, "kind": "clay"}),
        ("observation=[{file:a.csv,emulator:007}]", [{"file": "a.csv", "emulator": "007"}]),
        ("observation=[{file:'a, b.csv',own:[θ]}]", [{"file": "a, b.csv", "own": ["θ"]}]),
        ("observation=[1.5,2]", [1.5, 2]),
        ("levels=[größer,010]", ["größer", "010"]),
        ("out=007", "007"),
        ("out=a,b", "a,b"),
        ("out=[old] runs", "[old] runs"),
        ("out={a}", "{a}"),
        ("out=runs/${seed}", "runs/${seed}"),
        (r"out=a\,b\ c", "a,b c"),
        (r"out=\\\\server\\share", r"\\server\share"),
        ("runner.job.walltime=4:00:00", "4:00:00"),
        ("sd=null", None),
    ],
)
def test_values(argument, expected):
    assert value(argument) == expected


@given(st.text(r"a1é \[]{}(),:'" + '"', min_size=1, max_size=12), st.booleans())
def test_whatever_is_typed_can_be_parsed(text, sweep):
    assert parsed(f"out=x{text}", sweep).key_or_group == "out"

import numpy as np

from torchcal.formats.results.metrics import write_metrics


def test_undefined_scores_are_null(tmp_path):
    write_metrics(tmp_path, {"fit": np.nan, "runs": [np.inf]}, indent=1)
    text = '{\n "version": 1,\n "fit": null,\n "runs": [\n  null\n ]\n}'
    assert (tmp_path / "metrics.json").read_text() == text

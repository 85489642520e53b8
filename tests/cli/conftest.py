import json
from typing import NamedTuple

import pandas as pd
import pytest

from rpurn_jax._cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture(autouse=True)
def _workplace(tmp_path, monkeypatch, data):
    """An empty folder but for data.csv and counts.csv."""
    monkeypatch.chdir(tmp_path)
    rows = [
        (cluster, step, data.categories[code])
        for cluster, codes in zip(data.clusters, data.to_arrays(), strict=True)
        for step, code in enumerate(codes)
    ]
    pd.DataFrame(rows, columns=["cluster", "step", "category"]).to_csv("data.csv", index=False)
    (tmp_path / "counts.csv").write_text("shop,yes,no\nnorth,60,40\nsouth,45,55\nwest,80,20\n")


@pytest.fixture
def rpurn(capsys):
    def run(line, *more):
        status = main([*line.split(), *more])
        return Outcome(status, *capsys.readouterr())

    return run

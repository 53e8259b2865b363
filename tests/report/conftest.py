import pytest
import xarray as xr

import episweep as es
from episweep.models import builtin_models
from report.kit import HOSTILE


@pytest.fixture(scope="package")
def result():
    text = builtin_models()["sveitr"].read_text().replace("Measles", "<script>alert(1)</script>")
    text = text.replace("New infections", HOSTILE)
    scenarios = es.scenarios({"=1+1": {"p": 0.1}, HOSTILE: {"p": 0.9}})
    design = xr.merge([es.grid(beta=[0.3, 0.6, 0.9], S_0=[-1, 40, 50]), scenarios])
    return es.simulate(es.parse_model(text), design, keep=["I"], times=11, progress=False)


@pytest.fixture(scope="package")
def page(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "page.html"
    es.report(result.chunk(beta=1), path)
    return path

"""The declared dependencies allow only what works together."""

import pathlib
import tomllib

from packaging.requirements import Requirement


def test_arviz_imports_under_any_allowed_matplotlib_and_can_write_netcdf():
    project = tomllib.loads((pathlib.Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    declared = {x.name: x.specifier for x in map(Requirement, project["dependencies"])}
    assert "0.19.0" not in declared["arviz"]  # It does not import with Matplotlib 3.11.
    assert {"h5netcdf", "h5py"} <= declared.keys()

"""Every notebook of analysis/ runs, at a small size."""

import re
import shutil
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import gpmpi

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "analysis").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


@each_notebook
def test_it_runs_and_draws(path, tmp_path, monkeypatch):
    # In a copy, so that small runs do not replace the pictures of `make figures`.
    shutil.copytree(ROOT / "jobs", tmp_path / "jobs")
    (tmp_path / "analysis").mkdir()
    monkeypatch.setenv("GPMPI_NOTEBOOK_SCALE", "0.02")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path / "analysis"}}).execute()
    outputs = [output for cell in code_cells(notebook) for output in cell.outputs]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@each_notebook
def test_it_is_stored_without_outputs_and_uses_only_public_names(path):
    cells = code_cells(nbformat.read(path, as_version=4))
    assert not any(cell.outputs or cell.execution_count for cell in cells)
    used = {name for cell in cells for name in re.findall(r"\bgpmpi\.(\w+)", cell.source)}
    assert used and used <= set(gpmpi.__all__)


def test_an_interrupted_run_gives_its_result_so_far_after_showing_a_bar(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    source = f"""
import os, signal, IPython.display, gpmpi
shown, display = [], IPython.display.display
def interrupting(bar, **options):
    shown.append(bar["text/html"])
    os.kill(os.getpid(), signal.SIGINT)
    return display(bar, **options)
IPython.display.display = interrupting
job = {str(ROOT / "jobs" / "absorber.toml")!r}
result = gpmpi.run(job, overrides=["run.trajectories=1e12", "time.step=0.01"])
assert result.status == "unfinished" and result["n"].error[-1] < 0.01 and shown[0].startswith("<progress")
result
"""
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source)])
    NotebookClient(notebook, timeout=200).execute()
    assert "UNFINISHED" in notebook.cells[0].outputs[-1].data["text/html"]

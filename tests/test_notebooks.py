import json
import re
from importlib.metadata import version
from pathlib import Path

import pytest

import slopejax as sj

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(path):
    return [cell for cell in json.loads(path.read_text("utf-8"))["cells"] if cell["cell_type"] == "code"]


@each_notebook
def test_it_has_no_outputs_and_uses_only_the_public_api(path):
    cells = code_cells(path)
    assert not any(cell["outputs"] or cell["execution_count"] for cell in cells)
    code = "\n".join("".join(cell["source"]) for cell in cells)
    assert not re.search(r"(from|import) slopejax\.|from slopejax |\._[a-z]", code)
    assert set(re.findall(r"\bsj\.([A-Za-z]\w*)", code)) <= set(sj.__all__)


@each_notebook
def test_the_install_cell_installs_only_a_named_source_and_only_when_needed(path, monkeypatch):
    source, commands = "".join(code_cells(path)[0]["source"]), []
    monkeypatch.setattr("subprocess.check_call", commands.append)
    exec(source, {})
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(RuntimeError, match="Set SOURCE"):
        exec(source.replace('SOURCE = ""', 'SOURCE = "slopejax"'), {})
    assert commands == []
    exec(source.replace('SOURCE = ""', 'SOURCE = "uploaded.whl"'), {})
    assert re.fullmatch(r"slopejax(\[cuda\])? @ file://.*/uploaded\.whl", commands[0][-1])
    assert {f"{name}=={version(name)}" for name in ("numpy", "jax")} <= set(commands[0])


@pytest.mark.slow
@each_notebook
def test_it_runs_and_draws(path, tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.delenv("MPLBACKEND", raising=False)  # so that the kernel shows its figures inline
    monkeypatch.setenv("SLOPEJAX_CACHE", str(tmp_path))
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)

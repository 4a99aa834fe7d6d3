"""The manual, the notebooks and the package's structure."""

import ast
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import nbclient
import nbformat
import pytest
from providers import write_downloads

import hamst_pymc as hamst

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")), ROOT / "notebooks" / "README.md"]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
NUMBER = r"-?\d+\.\d+"
LAYERS = [
    "runtime",
    "numerics",
    "data",
    "model",
    "sampling",
    "prediction",
    "distribution",
    "fitting",
    "evaluation",
    "studies",
    "plots",
    "cli",
]


def assert_shown(printed, shown):
    """Draws differ between processors, so the words must be the same, and the decimals near."""
    assert re.sub(NUMBER, "#", printed).split() == re.sub(NUMBER, "#", shown).split()
    numbers = [[float(number) for number in re.findall(NUMBER, text)] for text in (printed, shown)]
    assert numbers[0] == pytest.approx(numbers[1], rel=0.02, abs=0.02)


@pytest.mark.slow
def test_the_readmes_example_prints_what_it_shows(capsys):
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    example, shown = re.search(r"```python\n(.*?)```\s*```text\n(.*?)```", text, re.DOTALL).groups()
    exec(example, {})
    assert_shown(capsys.readouterr().out, shown)


def test_the_options_for_providers_files_read_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_downloads(tmp_path)
    section = (ROOT / "docs" / "data.md").read_text(encoding="utf-8").split("## Providers' files")[1].split("##")[0]
    sources = ["epa_daily.csv", "ghcn/*.csv", "openaq.csv.gz", "era5.nc", "laboratory.xlsx"]
    for source, options in zip(sources, re.findall(r"\| `([^`]*)` \|$", section, re.M), strict=True):
        panel = hamst.read_panel(source, **eval(f"dict({options})"))
        assert len(panel.sites) >= 3 and panel.calendar.regular


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_notebooks_run_and_are_stored_with_figures(path, tmp_path):
    def has_figure(notebook):
        return any("image/png" in out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", []))

    notebook = nbformat.read(path, as_version=4)
    assert has_figure(notebook)
    if any("load_air_quality(" in cell.source for cell in notebook.cells) and not find_spec("geossm"):
        pytest.skip("its data need: pip install --no-deps geossm")
    # ArviZ's Pareto smoothing fails on a chain that stands still for long, as a barely tuned one may.
    short = {"draws": 40, "tune": 60 if any("plot_loo_pit" in cell.source for cell in notebook.cells) else 30}
    for cell in notebook.cells:
        cell.source = re.sub(r"^SAMPLING = .*", rf"\g<0> | {short}", cell.source, flags=re.M)
    shorter = "from hamst_pymc.sampling import pilot; pilot._MOST_GRADIENTS = 60"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(shorter))
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=600, extra_arguments=["--matplotlib=inline"])
    assert has_figure(notebook)


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
                anchors = {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}
                assert anchor in anchors, f"{page.name}: {target}#{anchor}"


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"auto\w+:: hamst_pymc\.(\w+)", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"))
    assert sorted(listed) == sorted(hamst.__all__)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_lesson_is_in_the_index_and_answers_each_exercise(path):
    text = "\n".join(cell.source for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "markdown")
    exercises, answers = text.split("## Exercises")[1].split("## Worked answers")
    assert re.findall(r"^(\d)\. ", exercises, re.M) == re.findall(r"^\*\*(\d)\.\*\*", answers, re.M) != []
    assert path.name in (ROOT / "notebooks" / "README.md").read_text(encoding="utf-8")


def test_imports_point_one_way():
    package = Path(hamst.__file__).parent
    for path in package.glob("*/**/*.py"):
        layer, nodes = path.relative_to(package).parts[0], list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
        modules += [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
        allowed = ["runtime", layer] if layer == "data" else LAYERS[: LAYERS.index(layer) + 1]
        assert {name.split(".")[1] for name in modules if name.startswith("hamst_pymc.")} <= set(allowed), path
        if layer == "numerics":
            assert not {name.split(".")[0] for name in modules} & {"pymc", "pytensor", "pandas", "xarray"}, path


def test_the_import_leaves_slow_libraries_for_later():
    code = "import sys, hamst_pymc; print(*sys.modules); hamst_pymc.LFOWrapper"
    loaded = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout.split()
    assert "pymc" in loaded
    assert not {"arviz_stats", "matplotlib", "scipy.stats"} & set(loaded)

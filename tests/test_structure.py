"""What import-linter's layers leave open: cycles between modules, loose modules, and where tests lie."""

from graphlib import TopologicalSorter
from pathlib import Path

import grimp
import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = "jobs", "pipeline", "storage"


def test_no_module_lies_on_a_cycle():
    graph = grimp.build_graph(*(f"neurocohort.{name}" for name in FOLDERS), cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    # Imports inside functions and for typing count too.
    assert "neurocohort.pipeline.analyses.core.sample" in imports["neurocohort.pipeline.analyses.pca"]
    assert "neurocohort.pipeline.learn.pca" in imports["neurocohort.pipeline.analyses.pca"]
    TopologicalSorter(imports).prepare()


@pytest.mark.parametrize("name", FOLDERS)
def test_few_modules_are_loose_and_the_tests_mirror_the_source(name):
    assert len(list((ROOT / name).glob("*.py"))) <= 5
    for test in (ROOT / "tests" / name).rglob("test_*.py"):
        assert (ROOT / test.parent.relative_to(ROOT / "tests") / "__init__.py").exists()

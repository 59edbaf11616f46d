import re
import runpy
from pathlib import Path

import typer
import yaml

from neurocohort.jobs.cli import app
from neurocohort.jobs.cluster.settings import Local
from neurocohort.jobs.settings import Settings
from neurocohort.jobs.study import Study, load_study

ROOT = Path(__file__).parents[1]


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def yaml_in(page):
    return re.search(r"```yaml\n(.*?)```", read(page), re.DOTALL)[1]


def test_the_example_studies_are_valid(tmp_path):
    (tmp_path / "study.yaml").write_text(yaml_in("README.md"))
    assert load_study(tmp_path / "study.yaml").analyses["main"].measures == ["fa"]
    papers = yaml.safe_load(yaml_in("README.md")) | yaml.safe_load(yaml_in("docs/study-file.md"))
    assert len(Study.from_settings(papers, tmp_path).analyses) == 7
    assert len(Study.from_settings(yaml.safe_load(yaml_in("docs/shape.md")), tmp_path).analyses) == 4
    assert Study.from_settings(yaml.safe_load(yaml_in("docs/preparation.md")), tmp_path).registered_by == "t1"


def test_the_stores_page_follows_the_registry():
    assert runpy.run_path(ROOT / "docs/write_stores.py")["page"]() == read("docs/stores.md")


def test_every_key_and_option_is_documented():
    def kinds(model):
        return [model, *(kind for child in model.__subclasses__() for kind in kinds(child))]

    for model in kinds(Settings):
        page = read("docs/cluster.md" if model.__module__ == Local.__module__ else "docs/study-file.md")
        assert not set(model.model_fields) - set(re.findall(r"\w+", " ".join(re.findall("`[^`\n]+`", page))))
    for name, command in typer.main.get_command(app).commands.items():
        assert f"neurocohort {name}" in read("docs/commands.md")
        for option in command.params:
            assert option.param_type_name == "argument" or any(flag in read("docs/commands.md") for flag in option.opts)

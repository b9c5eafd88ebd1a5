from dataclasses import fields

import pytest

from pkm_dask.clusters.options import ClusterOptions
from pkm_dask.errors import InputError
from pkm_dask.pipeline.loading import load_pipeline
from pkm_dask.pipeline.spec import ClusterSection, FitSection, ReadSection
from pkm_dask.readers.options import ReadOptions
from pkm_dask.settings import Settings
from tests.pipeline.conftest import PIPELINES

LEAST = "input: rows.csv\noutput: out\n"
VALID = LEAST + "fit: {k: 3}\n"


@pytest.fixture
def load(tmp_path):
    def load(text, *assignments):
        (tmp_path / "job.yaml").write_text(text)
        return load_pipeline(str(tmp_path / "job.yaml"), assignments)

    return load


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("input: a\nouput: b\nfit: {k: 3}", "no key 'ouput'. Did you mean 'output'"),
        (LEAST + "fit: {k: 3, standardise: true}", "no key 'fit.standardise'. Did you mean 'standardize'"),
        (VALID + "label: y", "no key 'label'. Did you mean 'read.label'"),
        (VALID + "report: {shape: 8x8}", "no key 'report.shape'. Did you mean 'image_shape'"),
        (VALID + "cluster: {worker: 2}", "no key 'cluster.worker'. Did you mean 'workers'"),
        (VALID + "schedule: {cron: '@daily', kubernetes: {imag: a}}", "Did you mean 'image'"),
        (LEAST, "'fit' is missing"),
        (LEAST + "fit: 3", "fit should be a section of keys, but it is '3'"),
        (LEAST + "fit: {k: 3, seed: many}", "fit.seed should be a valid integer, but it is 'many'"),
        (LEAST + "fit: {k: 3, solver: lloyd}", "fit.solver should be 'batched', "),
        (LEAST + "fit: {k: 0}", "job.yaml: The number of clusters"),
        (VALID + "runs: {keep: 3}", "Add `dated: true`"),
        (VALID + "runs: {dated: true, keep: 0}", "runs.keep should be greater than 0"),
        (VALID + "report: {image_shape: 8by8}", "not an image shape"),
        (VALID + "schedule: every night", "not a cron expression"),
        (VALID + "schedule: * * * * *", "line 4 is not valid YAML"),
        (VALID + "output: elsewhere", "line 4 .* 'output' is given twice"),
        (VALID + "format_version: 2", "Upgrade"),
        ("- a\n- list", "holds no `key: value` lines"),
        ("input: ${data}\noutput: out\nfit: {k: 3}\nparameters: {data: }", "--set data=VALUE"),
        ("input: ${dat}\noutput: out\nfit: {k: 3}\nparameters: {data: a}", "Did you mean 'data'"),
        ("input: package://no_such/a.csv\noutput: out\nfit: {k: 3}", "no package 'no_such'"),
    ],
)
def test_a_fault_is_named_with_its_fix(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


def test_a_yaml_tag_runs_nothing(load, tmp_path):
    with pytest.raises(InputError):
        load(VALID + f"name: !!python/object/apply:os.mkdir [{tmp_path}/made]")
    assert not (tmp_path / "made").exists()


def test_values_are_read_by_the_type_of_their_key(load):
    job = load(LEAST + "fit:\n  k: 2:12\n  tol: 1e-3\n  relocate: no\nread:\n  label: no\n  drop: 010\n").job
    assert (job.ks, job.settings.tol, job.settings.relocate) == (range(2, 13), 1e-3, False)
    assert (job.read.label, job.read.drop) == ("no", ("010",))


@pytest.mark.parametrize(
    ("section", "options", "unlisted"),
    [
        (ReadSection, ReadOptions, {"features", "inherited", "files"}),
        (FitSection, Settings, {"n_clusters", "is_encoded"}),
        (ClusterSection, ClusterOptions, {"cluster"}),
    ],
)
def test_every_flag_is_a_key(section, options, unlisted):
    assert {field.name for field in fields(options)} - set(section.model_fields) == unlisted


def test_paths_count_from_the_file_and_typed_ones_from_where_they_were_typed(load, tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    text = "parameters: {data: a.csv, k: 3}\ninput: ${data}\noutput: out\ncluster: c.yaml\nfit:\n  k: ${k}\n"
    job = load(text + "  init: old.zarr").job
    paths = (job.source, job.output, job.cluster.cluster, job.settings.init)
    assert paths == tuple(str(tmp_path / name) for name in ("a.csv", "out", "c.yaml", "old.zarr"))
    typed = load(text, "data=b${k}.csv", "k=5")
    assert typed.assignments == {"data": str(tmp_path / "here" / "b${k}.csv"), "k": "5"}
    assert (typed.job.source, typed.job.ks) == (typed.assignments["data"], range(5, 6))
    with pytest.raises(InputError, match=r"no parameter 'date'\. Did you mean 'data'"):
        load(text, "date=b.csv")


def test_cluster_flags_replace_the_files_keys(load):
    pipeline = load(VALID + "cluster: {workers: 2, memory_limit: 1GiB, worker_timeout: 9}")
    assert pipeline.on(ClusterOptions(workers=4)).job.cluster == ClusterOptions(4, "1GiB", worker_timeout=9)
    joined = pipeline.on(ClusterOptions(scheduler="tcp://127.0.0.1:1")).job.cluster
    assert joined == ClusterOptions(scheduler="tcp://127.0.0.1:1", worker_timeout=9)


@pytest.mark.parametrize("name", ["epileptic", "yale_b", "nightly"])
def test_the_examples_take_their_data_as_a_parameter(name):
    file = str(PIPELINES / f"{name}.yaml")
    assert load_pipeline(file, ["data=/rows"]).job.source == "/rows"
    with pytest.raises(InputError, match="--set data="):
        load_pipeline(file)

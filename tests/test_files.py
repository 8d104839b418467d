import pytest
import xarray as xr
from workflows import DATA

from enkfpaper import EnkfError, open_result
from enkfpaper.config.consistency import resolve
from enkfpaper.files import replacing, settings_of
from enkfpaper.stages.run import run_filter
from enkfpaper.stages.scores import score

OLD = DATA / "format_1"


@pytest.mark.parametrize("kind", ["truth", "observations", "run", "scores", "theory", "sweep"])
def test_format_1_opens_whole(kind):
    with open_result(OLD / f"{kind}.nc") as dataset:
        assert (dataset.kind, dataset.format_version) == (kind, 1)
        xr.testing.assert_identical(dataset.load(), xr.load_dataset(OLD / f"{kind}.nc"))


def test_format_1_still_feeds_the_next_stage():
    truth, data, run, scores = (
        open_result(OLD / f"{kind}.nc") for kind in ("truth", "observations", "run", "scores")
    )
    xr.testing.assert_allclose(run_filter(resolve(settings_of(run)), data), run, rtol=1e-8)
    xr.testing.assert_allclose(score(run, truth), scores, rtol=1e-12)


def test_truncated_foreign_and_newer_files_are_named(tmp_path):
    (tmp_path / "cut.nc").write_bytes((OLD / "run.nc").read_bytes()[:-200])
    xr.load_dataset(OLD / "scores.nc").assign_attrs(format_version=2).to_netcdf(tmp_path / "new.nc")
    for path, words in {
        tmp_path / "cut.nc": "is truncated",
        tmp_path / "new.nc": "has format version 2",
        tmp_path / "absent.nc": "does not exist",
        DATA / "navier_stokes.nc": "was not written by enkfpaper",
    }.items():
        with pytest.raises(EnkfError, match=f"{path.name} {words}"):
            open_result(path)


def test_a_failed_write_keeps_the_old_file_and_leaves_nothing(tmp_path):
    path = tmp_path / "a[1].md"
    path.write_text("old")
    (tmp_path / ".a[1].md.1.partial").write_text("from a killed job")
    with pytest.raises(EnkfError, match="No space left"), replacing(path) as temporary:
        temporary.write_text("new")
        raise OSError(28, "No space left on device")
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"a[1].md": "old"}

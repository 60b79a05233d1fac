import dataclasses

import pytest

import gpuice
from tests.support.runs import Stop, in_memory, stop_at


def count(self, f):
    return {"n": gpuice.Sum(1)}


def version(frame=count, **defaults):
    """One class, as it stands at different times."""
    annotations = dict.fromkeys(defaults, float)
    members = {"frame": frame, "__annotations__": annotations, **defaults}
    return type("Mine", (gpuice.Analysis,), members)


@pytest.fixture
def resume(tmp_path):
    """Goes on from a run of `version(cutoff=3.0)`, and gives the progress that it starts at."""
    state = tmp_path / "state"
    with pytest.raises(Stop):
        gpuice.analyze(in_memory(), [version(cutoff=3.0)], checkpoint=state, progress=stop_at(0.5))

    def resume(analysis):
        done = []
        results = gpuice.analyze(in_memory(), [analysis], checkpoint=state, progress=done.append)
        assert results[0]["n"] == 13
        return done[0]

    return resume


def test_a_new_option_at_its_default_strands_no_run(resume):
    assert resume(version(cutoff=3.0, width=1.0)(cutoff=3)) > 0.4


def test_an_option_that_changes_no_sum_may_differ(resume):
    assert resume(version(cutoff=3.0, shown=gpuice.option(default=1, changes_sums=False))(3, 2))


@pytest.mark.parametrize(
    ("analysis", "cause"),
    [
        (version(cutoff=3.0)(3.5), "cutoff of mine was 3.0, and is now 3.5"),
        (version(cutoff=3.5), "cutoff of mine was 3.0, and is now 3.5"),
        (version(cutoff=3.0, width=1.0)(width=2), "width of mine was 1.0, and is now 2.0"),
        (version(), "cutoff of mine has changed"),
    ],
)
def test_another_value_is_refused_even_as_a_default(resume, analysis, cause):
    with pytest.raises(gpuice.FileError, match=cause):
        resume(analysis)


def test_changed_code_is_mentioned(resume):
    with pytest.warns(gpuice.GpuiceWarning, match="the code of mine has changed since state"):
        resume(version(lambda self, f: {"n": gpuice.Sum(f.n_atoms // 60)}, cutoff=3.0))


@pytest.mark.parametrize(
    ("first", "second"),
    [(lambda x: x, lambda x: -x), ({1, 2}, {1, 3}), (slice(1), slice(2)), (abs, max), (1j, 2j)],
)
def test_options_of_any_type_tell_runs_apart(tmp_path, first, second):
    cls = version(value=dataclasses.field())
    for _ in range(2):
        gpuice.analyze(in_memory(), [cls(first)], checkpoint=tmp_path / "state")
    with pytest.raises(gpuice.FileError, match="value of mine"):
        gpuice.analyze(in_memory(), [cls(second)], checkpoint=tmp_path / "state")


def test_only_a_result_that_starts_a_second_pass_counts_as_code(tmp_path):
    def run(result, state):
        members = {"frame": lambda self, f: {"x": gpuice.Series(f.positions)}, "result": result}
        mine = type("Mine", (gpuice.Analysis,), members)
        return gpuice.analyze(in_memory(), [mine], checkpoint=tmp_path / state)[0]["n"]

    assert run(lambda self, t: {"n": t["x"].ndim}, "a") == 3
    assert run(lambda self, t: {"n": len(t["x"])}, "a") == 13
    run(lambda self, t: t.second_pass(lambda strip: {"n": gpuice.Sum(1)}), "b")
    with pytest.warns(gpuice.GpuiceWarning, match="the code of mine has changed"):
        run(lambda self, t: t.second_pass(lambda strip: {"n": gpuice.Sum(2)}), "b")

"""The model card's figures on unseen databases depend on these being left out of every part."""

import pytest

import iqa_jax
from benchmarks import left_out


@pytest.mark.parametrize("name", ["live_challenge", "sjtu_iqsd", "biq2021/train"])
@pytest.mark.parametrize("generation", [2, 3])
def test_no_run_sees_the_database_or_builds_on_a_model_that_did(
    name, generation, tmp_path, monkeypatch
):
    configs = []
    monkeypatch.setattr(iqa_jax, "train_and_evaluate", lambda config, _: configs.append(config))
    monkeypatch.setattr(left_out, "add_guard", lambda *paths: None)
    left_out.models_without(name, generation, tmp_path)
    assert len(configs) == generation  # the two models, and the third generation's guard
    for config in configs:
        names = [config[key].name for key in config if key.startswith("data") and config[key].name]
        rated = {"live_challenge", "sjtu_iqsd", "biq2021/train"}
        assert sorted(x for x in names if x in rated) == sorted(rated - {name})
        assert all(x.startswith(str(tmp_path)) for x in (config.init, config.teacher) if x)

import itertools
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from iqa_jax.databases.database import open_database
from iqa_jax.databases.mixture import Mixture
from iqa_jax.databases.splits import kfold_splits, make_splits, official_split, random_split
from iqa_jax.errors import UserError
from tests.helpers import make_rated, small_config

contents = st.lists(st.integers(0, 30), max_size=60).map(
    lambda extra: np.array([f"c{n}" for n in [*range(10), *extra]])
)


def splits_of(folder, count=1, **protocol):
    config = small_config(folder, **{f"protocol__{key}": v for key, v in protocol.items()})
    database = open_database("folder", path=folder)
    return database, make_splits(database, count, 0, config.protocol)


@given(contents, st.integers(0, 99), st.sampled_from([0, 0.08, 0.2]))
def test_parts_cover_all_and_share_no_content(names, seed, validation):
    parts = random_split(names, seed, 0, test=0.2, validation=validation)[:3]
    assert sorted(np.concatenate(parts)) == list(range(len(names)))
    for first, second in itertools.combinations(parts, 2):
        assert not set(names[first]) & set(names[second])
    assert len(set(names[parts[2]])) == round(0.2 * len(set(names)))


@given(contents, st.integers(0, 99))
def test_the_test_part_ignores_order_and_validation(names, seed):
    first = random_split(names, seed, 1, test=0.2, validation=0)
    second = random_split(names[::-1], seed, 1, test=0.2, validation=0.2)
    assert set(names[first.test]) == set(names[::-1][second.test])


@given(contents, st.integers(0, 99))
def test_an_official_split_keeps_its_test_part_and_leaks_nothing(names, seed):
    parts = np.array(
        ["train", *np.random.RandomState(seed).choice(["train", "test"], len(names) - 1)]
    )
    split = official_split(parts, names, seed, 0, validation=0.1)
    assert split.test.tolist() == np.flatnonzero(parts == "test").tolist()
    assert not set(names[split.test]) & set(names[np.append(split.train, split.validation)])


def test_a_seed_means_the_same_split_in_every_release():
    names = np.array(list("abcdefghij"))
    tests = [random_split(names, 0, i, test=0.2, validation=0).test.tolist() for i in range(2)]
    assert tests == [sorted(np.random.RandomState([0, i]).permutation(10)[:2]) for i in range(2)]
    assert tests[0] != tests[1]


def test_sixty_twenty_twenty(rated):
    assert [len(part) for part in splits_of(rated, validation=0.2)[1][0][:3]] == [36, 12, 12]


def test_identical_pictures_stay_together(rated, tmp_path):
    folder = shutil.copytree(rated, tmp_path / "copy")
    Image.open(folder / "r0_blur_1.png").save(folder / "r5_blur_1.png", "BMP")
    database, splits = splits_of(folder, 20)
    twins = np.flatnonzero(np.isin(database.names, ["r0_blur_1.png", "r5_blur_1.png"]))
    assert {np.isin(twins, split.test).sum() for split in splits} == {0, 2}


@pytest.mark.parametrize(("share", "tested"), [(False, 6), (True, 30)])
def test_leaving_one_distortion_out(rated, share, tested):
    database, splits = splits_of(rated, name="leave_one_distortion_out", share_content=share)
    types = database.column("distortion")
    assert [split.held_out for split in splits] == ["blur", "noise"]
    for split in splits:
        assert types[split.test].tolist() == [split.held_out] * tested
        assert split.held_out not in types[np.append(split.train, split.validation)]


def test_too_few_contents():
    with pytest.raises(UserError, match="too few"):
        random_split(np.array(["a", "b"]), 0, 0, test=0.2, validation=0.1)


@pytest.mark.parametrize(("total", "validated"), [(8, 2), (15, 3), (29, 5), (100, 8)])
def test_a_small_database_validates_on_more_than_its_share(total, validated):
    names = np.arange(total).astype(str)
    plain, grown = (random_split(names, 0, 0, test=0.2, validation=0.08, least=n) for n in (0, 5))
    assert len(grown.validation) == validated
    assert plain.test.tolist() == grown.test.tolist()
    assert not len(random_split(names, 0, 0, test=0.2, validation=0, least=5).validation)


@given(contents, st.integers(0, 99), st.integers(2, 10), st.sampled_from([0, 0.2]))
def test_folds_test_each_content_once_and_the_final_split_none(names, seed, folds, validation):
    *splits, final = kfold_splits(names, seed, folds, validation=validation)
    assert len(splits) == folds
    assert sorted(np.concatenate([split.test for split in splits])) == list(range(len(names)))
    assert np.ptp([len(set(names[split.test])) for split in splits]) <= 1
    assert not len(final.test)
    for split in [*splits, final]:
        assert sorted(np.concatenate(split[:3])) == list(range(len(names)))
        assert len(set(names[split.validation])) == round(validation * len(set(names)))
        for first, second in itertools.combinations(split[:3], 2):
            assert not set(names[first]) & set(names[second])


def test_kfold_refuses_what_it_cannot_do(rated):
    with pytest.raises(UserError, match="splits must be 1"):
        splits_of(rated, 2, name="kfold")
    for folds, message in [(1, "2 or more"), (4, "too few for 4 folds")]:
        with pytest.raises(UserError, match=message):
            kfold_splits(np.array(list("abc")), 0, folds, validation=0)


@pytest.mark.parametrize("validation", [0, 0.1])
def test_further_databases_never_leak_into_a_fold(rated, tmp_path, validation):
    """The second database has three of the first one's contents, and three of its own."""
    folder = make_rated(tmp_path, 13)
    header, *rows = (folder / "labels.csv").read_text().splitlines()
    (folder / "labels.csv").write_text("\n".join([header, *rows[42:]]))
    mixture = Mixture([open_database("folder", path=path) for path in (rated, folder)])
    protocol = small_config(rated, protocol__name="kfold", protocol__validation=validation).protocol
    splits = mixture.splits(1, 0, protocol)
    assert sorted(np.concatenate([split.test for split in splits])) == list(range(96))
    for split in splits:
        held = mixture.digests[np.append(split.validation, split.test)]
        assert not set(mixture.digests[split.train]) & set(held)
    final = splits[5]
    twins = np.isin(mixture.digests[:96], mixture.digests[final.validation])
    assert final.train.tolist() == np.flatnonzero(~twins).tolist()
    assert (len(splits), len(final.validation)) == (6, 60 * validation)

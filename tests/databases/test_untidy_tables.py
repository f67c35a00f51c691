"""Untidy tables give the clean one's labels, and ambiguous ones a message with the remedy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from iqa_jax.databases.files import Files
from iqa_jax.databases.tables.ratings import read_ratings
from iqa_jax.errors import UserError

NAMES = [f"{index:02}.png" for index in range(40)]
WORDS = ("Bad", "Poor", "Fair", "Good", "Excellent")


def simulated(seed=0, low=1, high=5):
    rng = np.random.default_rng(seed)
    votes = rng.normal(rng.uniform(low, high, (len(NAMES), 1)), (high - low) / 7, (len(NAMES), 6))
    return np.rint(votes).clip(low, high).astype(int)


VOTES = simulated()
MEANS = VOTES.mean(1).round(3)
WIDE = "image," + ",".join(f"rater{n}" for n in range(1, 7))


def long(votes=VOTES):
    return [(NAMES[i], f"r{rater}", vote) for (i, rater), vote in np.ndenumerate(votes)]


def wide(votes):
    return [(name, *row) for name, row in zip(NAMES, votes, strict=True)]


def beside(*columns):
    return list(zip(NAMES, *columns, strict=True))


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("untidy")
    for name in NAMES:
        (folder / name).write_text(name)

    def read(header, rows, **settings):
        lines = [header, *(",".join(map(str, row)) for row in rows)]
        (folder / "table").write_text("\n".join(lines))
        with Files(folder, folder / "table") as files:
            return read_ratings(files.given_labels, files, **settings)

    return read


def column(listing, field="score"):
    return [getattr(entry, field) for entry in listing.entries]


@pytest.mark.parametrize(
    "mean", ["avg_rating", "Rating Mean", "mean (1-5)", "mos", "Overall score"]
)
@pytest.mark.parametrize(
    "count", ["ratings", "votes", "# ratings", "Rating (count)", "n", "counts"]
)
def test_a_number_of_votes_is_not_a_score(read, mean, count):
    counts = [2 + index % 4 for index in range(40)]
    listing = read(f"image,{mean},std,{count}", beside(MEANS, [0.5] * 40, counts))
    assert (column(listing), column(listing, "votes")) == (MEANS.tolist(), counts)


def test_a_column_that_may_be_either_is_refused(read):
    rows = beside(MEANS, VOTES[:, 0])
    with pytest.raises(UserError, match=r'number of votes.*data\.columns="score=Note"'):
        read("image,Note,ratings", rows)
    assert column(read("image,Note,ratings", rows, columns="score=Note")) == MEANS.tolist()
    assert column(read("image,ratings", beside(VOTES[:, 0]))) == VOTES[:, 0].tolist()


def test_votes_are_counted_in_every_form_and_shares_are_not(read):
    counts = np.array([np.bincount(row, minlength=6)[1:] for row in VOTES])
    for header, rows in [
        ("image,rater,vote", long()),
        (WIDE, wide(VOTES)),
        (WIDE + ",mos", wide(np.column_stack([VOTES, MEANS]))),
        ("image,c1,c2,c3,c4,c5", wide(counts)),
    ]:
        assert column(read(header, rows), "votes") == [6] * 40
    for shares in (counts / 6, np.rint(counts / 6 * 100)):
        assert column(read("image,c1,c2,c3,c4,c5", wide(shares)), "votes") == [0] * 40


@pytest.mark.parametrize("code", [999, 99, 9, 0, -1, -99])
@pytest.mark.parametrize("every", [3, 12, 100])
def test_a_code_for_no_vote_never_becomes_the_scale(read, code, every):
    lost = np.zeros(VOTES.shape, bool)
    lost[::every, 5] = True
    rows, means = wide(np.where(lost, code, VOTES)), beside(np.where(lost[:, 5], code, MEANS))
    for table in ((WIDE, rows), ("image,mos", means)):
        with pytest.raises(
            UserError, match=rf"(?s)row 2: the score {code} is outside 1\.\.5.*g={code}"
        ):
            read(*table)
    settled = read(WIDE, rows, columns=f"missing={code}")
    assert column(settled) == pytest.approx(np.ma.array(VOTES, mask=lost).mean(1).tolist())
    kept = read("image,mos", means, columns=f"missing={code}")
    assert column(kept) == MEANS[~lost[:, 5]].tolist()


@pytest.mark.parametrize(("low", "high", "code"), [(0, 100, -1), (1, 10, 99), (-3, 3, 999)])
def test_codes_on_other_scales(read, low, high, code):
    votes = simulated(0, low, high)
    votes[::2, 0] = code
    with pytest.raises(UserError, match=rf"{code} is outside {low}\.\.{high}"):
        read(WIDE, wide(votes))


def test_one_slip_is_named_and_the_scale_can_overrule_it(read):
    rows = [*long()[:-1], (NAMES[-1], "r5", 6)]
    with pytest.raises(UserError, match=r"row 241: the score 6 is outside 1\.\.5"):
        read("image,rater,vote", rows)
    assert read("image,rater,vote", rows, scale="1,7").scale.high == 7


@pytest.mark.slow
@given(
    st.sampled_from([(0, 1), (1, 5), (0, 5), (1, 10), (0, 10), (0, 100), (-1, 1), (-3, 3)]),
    st.integers(0, 999),
)
def test_honest_votes_keep_their_scale(read, ends, seed):
    scale = read(WIDE, wide(simulated(seed, *ends))).scale
    assert (scale.low, scale.high) == ends


def test_a_skipped_vote_is_left_out_and_a_missing_mean_only_on_request(read, caplog):
    skipped = [(NAMES[0], "r9", ""), (NAMES[1], "r9", "n/a")]
    assert repr(read("image,rater,vote", skipped + long())) == repr(read(WIDE, wide(VOTES)))
    assert "Leaving out what has no vote: rows 2, 3." in caplog.text
    rows = beside(["NaN", *MEANS[1:]])
    with pytest.raises(UserError, match=r'row 2: .*columns="missing="'):
        read("image,mos", rows)
    assert column(read("image,mos", rows, columns="missing=")) == MEANS[1:].tolist()


def test_a_raters_repeated_rows_count_once(read, caplog):
    clean = read("image,rater,vote", long())
    assert repr(read("image,rater,vote", long() + long()[:1] * 30)) == repr(clean)
    assert "the rater 'r0' (30 more)" in caplog.text
    assert repr(read("image,rater,vote", long() * 2)) == repr(clean)
    assert repr(read(WIDE, wide(VOTES) + wide(VOTES)[:2])) == repr(clean)
    lists = [(name, " ".join(map(str, row))) for name, *row in wide(VOTES)]
    assert repr(read("image,votes", lists + lists[:1] * 3)) == repr(clean)


def test_a_changed_mind_is_averaged_and_a_planned_second_round_counts(read):
    rows = [*long(), *[(NAMES[0], "r0", vote) for vote in (1, 5)]]
    first = read("image,rater,vote", rows).entries[0]
    assert first.score == pytest.approx(np.mean([(VOTES[0, 0] + 6) / 3, *VOTES[0, 1:]]))
    twice = read("image,rater,vote", long() + long(simulated(1)))
    assert column(twice, "votes") == [12] * 40
    unnamed = read("image,vote", [(name, vote) for name, _, vote in long()])
    assert column(unnamed, "votes") == [6] * 40


@pytest.mark.slow
@pytest.mark.parametrize("form", ["{1}", "{0} - {1}", "{1} ({0})"])
@pytest.mark.parametrize("header", ["image,rater,vote", "image,rater,rating"])
def test_votes_in_words(read, form, header):
    spelt = np.array([form.format(grade, word.upper()) for grade, word in enumerate(WORDS, 1)])
    clean = repr(read(header, long()))
    assert repr(read(header, long(spelt[VOTES - 1]))) == clean
    assert repr(read(WIDE, wide(spelt[VOTES - 1]))) == clean


def test_words_fix_the_scale_and_unknown_ones_are_refused(read):
    assert read("image,vote", beside(["Very annoying"] * 40)).scale.high == 5
    assert column(read("image,votes", [(NAMES[0], '"Bad,Good"')])) == [2.5]
    with pytest.raises(UserError, match="row 3: the vote 'Superb' is not a number"):
        read("image,vote", [(NAMES[0], "Good"), (NAMES[1], "Superb")])


def test_a_split_is_known_by_its_cells(read, caplog):
    parts = ["train"] * 20 + ["validation"] * 5 + ["test"] * 15
    for header in ("official_split", "Phase"):
        assert column(read(f"image,mos,{header}", beside(MEANS, parts)), "split") == parts
    two = beside(MEANS, parts[::-1], parts)
    assert column(read("image,mos,split_01,official_split", two), "split") == parts
    assert not any(column(read("image,mos,a,b", two), "split"))
    assert "Not using 'a' or 'b' as the split" in caplog.text
    assert not any(column(read("image,mos,a,official", two, columns="split="), "split"))
    with pytest.raises(UserError, match="row 2: the split 'trian' is not"):
        read("image,mos,phase", beside(MEANS, ["trian", *parts[1:]]))
    things = beside(MEANS, ["train", "device"] * 20)
    assert not any(column(read("image,mos,shows", things), "split"))

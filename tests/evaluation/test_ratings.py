"""The `ratings` command, and the subject models behind it. All votes here are simulated."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

from iqa_jax.cli import main
from iqa_jax.databases import subjective
from iqa_jax.databases.database import open_database
from iqa_jax.databases.subjective import Votes
from tests.helpers import picture, read_csv


def study(images, raters, each, careless=0, seed=0):
    """True qualities, and votes on 1..5. The first `careless` raters vote at random."""
    rng = np.random.default_rng(seed)
    quality, bias = rng.uniform(1.3, 4.7, images), rng.normal(0, 0.35, raters)
    noise, counts = rng.uniform(0.35, 0.8, raters), rng.choice(np.atleast_1d(each), images)
    image = np.arange(images).repeat(counts)
    rater = np.concatenate([rng.choice(raters, count, replace=False) for count in counts])
    value = np.rint(rng.normal(quality[image] + (bias - bias.mean())[rater], noise[rater]))
    value = np.where(rater < careless, rng.integers(1, 6, len(value)), value.clip(1, 5))
    return quality, Votes(image, np.unique(rater, return_inverse=True)[1], value)


@pytest.mark.parametrize("each", [12, (10, 11, 12)])
def test_p910_is_the_maximum_of_the_likelihood(each):
    _, votes = study(25, 12, each, careless=1)

    def cost(x):
        mos, bias, noise = np.split(x, [25, 37])
        centre = mos[votes.image] + (bias - bias.mean())[votes.rater]
        return -stats.norm.logpdf(votes.value, centre, np.exp(noise)[votes.rater]).sum()

    start = np.append(votes.by_image(votes.value), np.zeros(24))
    mos, bias, noise = np.split(optimize.minimize(cost, start).x, [25, 37])
    fit = subjective.p910(votes)
    np.testing.assert_allclose(fit.mos, mos, atol=1e-3)
    np.testing.assert_allclose(fit.bias, bias - bias.mean(), atol=1e-3)
    np.testing.assert_allclose(fit.inconsistency, np.exp(noise), atol=1e-3)
    residuals = (votes.value - fit.mos[votes.image] - fit.bias[votes.rater])[votes.image == 0]
    assert fit.margin[0] == pytest.approx(1.96 * stats.sem(residuals, ddof=0), abs=1e-3)


def test_the_mean_and_its_interval_are_scipys():
    table = (votes := study(9, 12, 12)[1]).value.reshape(9, 12)
    fit = subjective.mean(votes)
    np.testing.assert_allclose(fit.mos, table.mean(1))
    np.testing.assert_allclose(fit.margin, stats.norm.ppf(0.975) * stats.sem(table, 1), atol=1e-4)


def test_bt500_rejects_who_errs_on_both_sides_and_not_who_is_strict():
    """On every image, raters 0 and 1 lie 2.6 standard deviations out, at a kurtosis of 3.8."""
    others = np.tile([-1.0, -1, -1, 1, 1, 1, 0, 0, 0, 0, 0, 0], (20, 1))
    erratic = np.column_stack([np.resize([2.5, -2.5], 20), np.zeros(20), others])
    strict = np.column_stack([np.zeros(20), np.full(20, -2.5), others])
    table = np.vstack([erratic, strict]) + 3
    image, rater = np.indices(table.shape).reshape(2, -1)
    lone = Votes(np.append(image, 40), np.append(rater, 0), np.append(table, 4))
    fit = subjective.bt500(lone)
    assert np.flatnonzero(fit.rejected).tolist() == [0]
    np.testing.assert_allclose(fit.mos, [*table[:, 1:].mean(1), 4])


@pytest.mark.parametrize(
    "design", [(24, range(2, 21), 4), (20, (2, 3, 4), 3), (200, (3, 4, 5), 20), (40, 5, 4)]
)
def test_sparse_studies_beat_the_mean_and_know_their_own_noise(design):
    quality, votes = study(400, *design)
    fit, plain = subjective.p910(votes), subjective.mean(votes)
    assert np.std(fit.mos - quality) < 0.95 * np.std(plain.mos - quality)
    assert 0.92 < np.mean(abs(fit.mos - quality) < fit.margin) < 0.99
    true = stats.spearmanr(fit.mos, quality).statistic
    assert subjective.attainable_srcc(fit) == pytest.approx(true, abs=0.03)


@given(
    st.lists(st.tuples(st.integers(0, 6), st.integers(0, 4), st.integers(1, 5)), min_size=1),
    st.sampled_from(list(subjective.METHODS)),
)
@settings(phases=[Phase.generate])  # shrinking would take minutes
def test_any_votes_give_finite_figures(cast, method):
    image, rater, value = np.array(cast).T
    numbered = (np.unique(x, return_inverse=True)[1] for x in (image, rater))
    with np.errstate(all="raise", under="ignore"):
        fit = subjective.METHODS[method](Votes(*numbered, value.astype(float)))
        assert 0 <= abs(subjective.attainable_srcc(fit) or 0) <= 1 + 1e-9
    assert all(np.isfinite(figures).all() for figures in fit)
    assert (abs(fit.mos - 3) < 6).all()


@pytest.fixture(scope="module")
def photos(tmp_path_factory):
    """With votes.csv, in which the image <b>.png and the rater =late have one vote each."""
    folder, (_, votes) = tmp_path_factory.mktemp("photos"), study(30, 12, 12, careless=1)
    rows = [
        f"{i:02},r{r},{v + 1:g},s{i // 2}" for i, r, v in zip(*vars(votes).values(), strict=True)
    ]
    rows += ["<b>.png,r5,4,odd", "00,=late,3,s0"]
    (folder / "votes.csv").write_text("\n".join(["image,rater,vote,scene", *rows]))
    for index, name in enumerate([*(f"{i:02}" for i in range(30)), "<b>"]):
        picture(index).save(folder / f"{name}.png")
    return folder


def ratings(*words):
    return main(["ratings", *map(str, words)])


def test_from_votes_to_labels_that_train_reads(photos, tmp_path, capsys):
    labels, raters, page = (tmp_path / name for name in ("a.csv", "b.csv", "c.html"))
    outputs = ["--output", labels, "--raters", raters, "--report", page]
    assert ratings("--path", photos, "--scale=2,6", "--better=lower", *outputs) == 0
    assert "31 images have 362 votes from 13 raters" in (said := capsys.readouterr().out)
    assert said.split("more votes:\n")[1].splitlines()[1].startswith("<b>.png")
    rows, people = read_csv(labels), read_csv(raters)
    assert list(rows[0])[:6] == ["image", "mos", "sos", "votes", "low", "high"]
    assert (people[0]["rater"], people[0]["note"]) == ("r0", "inconsistent")
    assert {"rater": "'=late", "note": "few votes"}.items() <= next(
        person for person in people if person["votes"] == "1"
    ).items()
    database = open_database("folder", path=photos, labels=labels)
    assert str(database.scale) == "2..6, higher is worse"
    assert database.votes.tolist() == [13, *[12] * 29, 1]
    assert len(set(database.contents)) == 16
    assert database.column("score").tolist() == [np.clip(float(r["mos"]), 2, 6) for r in rows]
    html = page.read_text()
    assert (html.count("data:image/jpeg"), html.count('class="flagged"')) == (12, 1)
    assert "&lt;b&gt;.png" in html


def test_a_mos_past_the_end_of_its_stated_scale_is_clipped(photos, tmp_path):
    stated = '"1..5, higher is better"'
    (labels := tmp_path / "a.csv").write_text(f"image,mos,scale\n00,0.9,{stated}\n01,5.2,{stated}")
    assert open_database("folder", path=photos, labels=labels).column("score").tolist() == [1, 5]


@pytest.mark.parametrize(
    "table",
    [
        "image,rater1,rater2,rater3,mos\na,1,2,,9\nb,3,5,4,9",
        "image,votes\na,1 2\nb,3 5 4",
        "image,c1,c2,c3,c4,c5\na,1,1,0,0,0\nb,0,0,1,1,1",
        "image,c1,c2,c3,c4,c5,n\na,.5,.5,0,0,0,2\nb,0,0,.33,.33,.33,3",
        "image,judge,score\na,x,1\na,y,2\nb,x,3\nb,y,5\nb,z,4",
    ],
)
def test_every_form_of_votes_needs_no_images(table, tmp_path):
    (votes := tmp_path / "votes.csv").write_text(table)
    output, page = tmp_path / "labels.csv", tmp_path / "page.html"
    assert ratings("--labels", votes, "--method=mean", "--output", output, "--report", page) == 0
    found = [(row["image"], row["mos"], row["votes"]) for row in read_csv(output)]
    assert found == [("a", "1.5", "2"), ("b", "4.0", "3")]


@pytest.mark.parametrize(
    ("table", "flag", "message"),
    [
        ("image,mos\na,1.5", "--method=mean", "only a mean score"),
        ("image,votes\na,1 2", "--method=p910", "does not say who gave each vote"),
        ("image,votes\na,1 2", "--raters=raters.csv", "does not tell raters apart"),
        ("image,votes\na,1 2", "--output=./votes.csv", "holds the votes"),
        ("image,votes\na,1 2", "--output=labels.xlsx", "ends in .csv"),
        ("image,votes\na,1 2 999", "--better=higher", 'set --columns="missing=999"'),
    ],
)
def test_refusals(table, flag, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (votes := tmp_path / "votes.csv").write_text(table)
    assert ratings("--labels", votes, flag) in (1, 2)
    errors = capsys.readouterr().err
    assert message in errors
    assert "config" not in errors
    assert (list(tmp_path.iterdir()), votes.read_text()) == ([votes], table)

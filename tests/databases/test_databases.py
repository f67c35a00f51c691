"""Each builder on its authors' real label files, with stand-in images."""

import collections
import functools
import itertools
import re
import shutil
import zipfile

import numpy as np
import openpyxl
import pytest
import scipy.io
from PIL import Image

from iqa_jax.databases.database import builders, open_database
from iqa_jax.errors import UserError
from iqa_jax.labels import fit_sos_constant
from tests.helpers import encode, read_csv

LIVE = {"jp2k": 227, "jpeg": 233, "wn": 174, "gblur": 174, "fastfading": 174}


def stand_ins(folder, names, *label_files):
    """A zip of one-pixel images that all differ, beside copies of the label files."""
    with zipfile.ZipFile(folder / "images.zip", "w") as archive:
        for index, name in enumerate(names):
            archive.writestr(name, encode(Image.new("RGB", (1, 1), index), "PPM"))
    for file in label_files:
        shutil.copy(file, folder)
    return folder


def listed(name, folder, **options):
    """The entries by name, without the time that storing ten thousand of them takes."""
    name, _, variant = name.partition("/")
    builder = builders()[name](
        data_dir=folder / ".data", config=variant or None, path=folder, **options
    )
    with builder.listing() as listing:
        return {entry.name: entry for entry in listing.entries}, listing.scale


def sos_constant(entries, scale):
    mos, sos = np.array([(entry.score, entry.sos) for entry in entries.values()]).T
    return round(fit_sos_constant(scale.to_unit(mos), sos / scale.span), 4)


def near(*values):
    return pytest.approx(values, abs=1e-5)


def rating(entry):
    return entry.score, entry.sos


def first_fields(file):
    return [line.split("\t")[0].strip("'") for line in file.read_text().splitlines()]


def workbook(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)


@pytest.fixture
def labels(real_data):
    return real_data / "labels"


@pytest.mark.slow
def test_koniq10k(labels, tmp_path):
    table = labels / "koniq10k/koniq10k_distributions_sets.csv"
    names = [f"512x384/{row['image_name']}" for row in read_csv(table)]
    stand_ins(tmp_path, [*names, "512x384/unlabelled.jpg"], table)
    entries, scale = listed("koniq10k/512x384", tmp_path)
    assert rating(entries["10004473376.jpg"]) == near(3.828571, 0.527278)
    assert sos_constant(entries, scale) == 0.0907
    parts = collections.Counter(entry.split for entry in entries.values())
    assert parts == {"train": 7058, "validation": 1000, "test": 2015}
    present = np.array([entry.histogram for entry in entries.values()]) > 0
    assert present.sum(0).tolist() == [3085, 8765, 10060, 9504, 4931]
    zscores = listed("koniq10k/512x384_zscore", tmp_path)[0]
    assert zscores["5701016184.jpg"].score == pytest.approx(45.092437)
    with pytest.raises(UserError, match="koniq10k/512x384"):
        listed("koniq10k", tmp_path)


def test_koniq10k_table_of_counts(tmp_path):
    (stand_ins(tmp_path, ["1024x768/1.jpg"]) / "koniq10k_scores_and_distributions.csv").write_text(
        "image_name,c1,c2,c3,c4,c5,c_total,MOS,SD,MOS_zscore\n1.jpg,0,0,25,73,7,105,3.83,0.53,77.4"
    )
    entry = listed("koniq10k", tmp_path)[0]["1.jpg"]
    assert (entry.score, entry.histogram) == (pytest.approx(3.828571), (0, 0, 25, 73, 7))
    assert listed("koniq10k/1024x768_zscore", tmp_path)[0]["1.jpg"].score == 77.4


@pytest.mark.parametrize(
    "respell", [str, str.upper, str.title, lambda h: re.sub("[ _]", " \N{NO-BREAK SPACE}", h)]
)
@pytest.mark.parametrize(
    ("name", "image", "row", "expected"),
    [
        (
            "bid",
            "DatabaseImage0007.JPG",
            {"Image Number": 7, "Average Subjective Grade": 3, "Grade #1": 2, "Grade #2": 4},
            (3, 2**0.5),
        ),
        (
            "csiq",
            "a.awgn.2.png",
            {"image": "a", "dst_idx": 1, "dst_lev": 2, "dmos_std": 0.1, "dmos": 0.3},
            (0.3, 0.1),
        ),
        ("kadid10k", "I01_01_01.png", {"dist_img": "I01_01_01.png", "dmos": 4, "var": 1}, (4, 1)),
        (
            "koniq10k/512x384_zscore",
            "1.jpg",
            {"image_name": "1.jpg", "c_total": 5, "MOS": 3, "SD": 1, "MOS_zscore": 77}
            | {f"c{grade}": 1 for grade in range(1, 6)},
            (77,),
        ),
        ("spaq", "1.jpg", {"Image name": "1.jpg", "Brightness": 9, "MOS": 40}, (40,)),
    ],
)
def test_headers_match_in_any_case_and_spacing(tmp_path, name, image, row, expected, respell):
    workbook(tmp_path / "table.xlsx", [list(map(respell, row)), list(row.values())])
    (entry,) = listed(name, stand_ins(tmp_path, [image]), labels=tmp_path / "table.xlsx")[
        0
    ].values()
    assert rating(entry)[: len(expected)] == near(*expected)


def test_named_columns_match_in_any_spacing(tmp_path):
    rows = [["image", "MOS (all)", "MOS  (lab)"], ["1.jpg", 10, 20]]
    workbook(stand_ins(tmp_path, ["1.jpg"]) / "table.xlsx", rows)
    options = {"labels": tmp_path / "table.xlsx", "columns": "score=mos (lab)"}
    assert listed("spaq", tmp_path, **options)[0]["1.jpg"].score == 20


@pytest.fixture
def live(labels, tmp_path):
    names = [f"{kind}/img{i + 1}.bmp" for kind, count in LIVE.items() for i in range(count)]
    names = [f"databaserelease2/{name}" for name in [*names, "refimgs/buildings.bmp"]]
    return stand_ins(tmp_path, names, *(labels / "live").iterdir())


def test_live(live):
    entries, scale = listed("live", live)
    types = collections.Counter(entry.distortion for entry in entries.values())
    assert types == {"jp2k": 169, "jpeg": 175, "wn": 145, "gblur": 145, "fastfading": 145}
    noisy = entries["wn/img46.bmp"]
    assert (noisy.score, noisy.reference) == (pytest.approx(37.341496), "buildings")
    assert noisy.reference_image.path.endswith("refimgs/buildings.bmp")
    assert np.isnan(noisy.sos)
    assert not scale.higher_is_better
    copies = scipy.io.loadmat(live / "dmos_realigned.mat")["orgs"]
    scipy.io.savemat(live / "dmos.mat", {"dmos": np.arange(982.0), "orgs": copies})
    assert listed("live/original", live)[0]["jp2k/img2.bmp"].score == 1
    (live / "dmos_realigned.mat").unlink()
    with pytest.raises(UserError, match="separate download"):
        listed("live", live)


def test_sjtu_iqsd_on_the_live_release(live, real_data):
    shutil.copy(real_data / "sjtu_iqsd/LIVEhist_new.txt", live)
    entries = listed("sjtu_iqsd", live)[0]
    for index, row in enumerate(read_csv(real_data / "sjtu_iqsd/labels.csv")):
        assert entries[f"{index}.jpg"].image.path.endswith(row["live_path"])


def test_sjtu_iqsd(real_data, tmp_path):
    source = real_data / "sjtu_iqsd"
    names = [f"{index}.jpg" for index in range(779)]
    stand_ins(tmp_path, names, source / "LIVEhist_new.txt", source / "refnames_all.mat")
    database, rows = open_database("sjtu_iqsd", path=tmp_path), read_csv(source / "labels.csv")
    assert database.column("reference").tolist() == [row["reference"] for row in rows]
    assert database.column("distortion").tolist() == [row["type"] for row in rows]
    first = database.labels().take(0)
    assert (first.mos, first.sos) == near(0.52967914, 0.17766731)
    np.testing.assert_allclose(first.distribution * 187, [10, 27, 80, 63, 7])


def test_csiq(labels, tmp_path):
    sheet = openpyxl.load_workbook(labels / "csiq/csiq.beta.xlsx", read_only=True)["all_by_image"]
    references = {str(row[3]) for row in sheet.iter_rows(min_row=5, values_only=True)}
    kinds = ["AWGN", "JPEG", "jpeg2000", "fnoise", "BLUR", "contrast"]
    names = [
        f"dst_imgs/{k.lower()}/{r}.{k}.{n}.png"
        for r, k, n in itertools.product(references, kinds, "12345")
    ]
    stand_ins(tmp_path, [*names, "src_imgs/1600.png"], labels / "csiq/csiq.beta.xlsx")
    entries, scale = listed("csiq", tmp_path)
    assert (len(entries), sos_constant(entries, scale), scale.higher_is_better) == (
        866,
        0.0656,
        False,
    )
    assert rating(entries["1600.awgn.1.png"]) == near(0.061989, 0.061219)
    assert entries["1600.awgn.1.png"].reference_image.path == "src_imgs/1600.png"
    assert rating(entries["woman.contrast.4.png"]) == near(0.468556, 0.225652)


def test_live_challenge(real_data, tmp_path):
    files = list((real_data / "live_challenge/Data").glob("*.mat"))
    names = scipy.io.loadmat(
        real_data / "live_challenge/Data/AllImages_release.mat", squeeze_me=True
    )
    stand_ins(tmp_path, [f"Images/{name}" for name in names["AllImages_release"]], *files)
    entries, scale = listed("live_challenge", tmp_path)
    assert (len(entries), sos_constant(entries, scale)) == (1162, 0.1841)
    assert rating(entries["584.JPG"]) == near(80.936416, 15.547059)


def test_live_md_from_a_table(labels, tmp_path):
    table = labels / "live_md/LIVEMDhist_5.txt"
    stand_ins(tmp_path, first_fields(table))
    entries, scale = listed("live_md", tmp_path, labels=table)
    assert (len(entries), sos_constant(entries, scale)) == (450, 0.1322)
    assert rating(entries["Part 1/blurjpeg/babygirl_blur1.bmp"]) == near(21.578947, 17.157168)
    assert rating(entries["Part 2/blurnoise/babygirl_blur1.bmp"]) == near(25.055556, 16.228052)


def test_live_md_from_matlab_files(tmp_path):
    parts = {"Part 1/blurjpeg": "jpeg", "Part 2/blurnoise": "noise"}
    for index, (folder, kind) in enumerate(parts.items()):
        home = tmp_path / "To_Release" / folder
        home.mkdir(parents=True)
        names = np.array([["a_b_blur1.bmp"], [f"a_b_blur1_{kind}3.bmp"]], object)
        scipy.io.savemat(home.parent / "Imagelists.mat", {"distimgs": names})
        scipy.io.savemat(home.parent / "Scores.mat", {"DMOSscores": [10.0 + index, 60.0]})
        for name in [*names.ravel(), "a_b.bmp"]:
            (home / name).write_text(name)
    entries = list(listed("live_md", tmp_path)[0].values())
    assert [(e.score, e.distortion, e.reference) for e in entries[2:]] == [
        (11, "blur", "a_b"),
        (60, "blur_noise", "a_b"),
    ]


def test_cid2013_from_a_table(labels, tmp_path):
    table = labels / "cid2013/CID2013hist_5.txt"
    entries, scale = listed(
        "cid2013/unaligned", stand_ins(tmp_path, first_fields(table)), labels=table
    )
    assert (len(entries), sos_constant(entries, scale)) == (474, 0.1649)
    assert len({entry.reference for entry in entries.values()}) == 8
    assert rating(next(e for n, e in entries.items() if "IS_III_C06_D11" in n)) == near(
        88.967742, 12.259646
    )


def test_cid2013_has_two_scores(tmp_path):
    rows = [["Source_ID", "Realigned MOS", "MOS"], ["IS_I_C01_D01", 3.343643, 3.033333]]
    workbook(
        stand_ins(tmp_path, ["IS1/co1/IS_I_C01_D01.jpg"]) / "CID2013 data - version 12112014.xlsx",
        rows,
    )
    found = [
        listed(name, tmp_path)[0]["IS_I_C01_D01"].score for name in ("cid2013", "cid2013/unaligned")
    ]
    assert found == [3.343643, 3.033333]


def test_vcl_fer(tmp_path):
    stand_ins(tmp_path, ["vcl_fer/IMG_23_JPG_6.jpg", "vcl_fer/IMG_23.bmp"])
    workbook(tmp_path / "results.xls", [["Image", "MOS"], ["IMG_23_JPG_6", 8.968354]])
    entry = listed("vcl_fer", tmp_path)[0]["IMG_23_JPG_6"]
    assert (entry.score, entry.distortion, entry.level) == (8.968354, "jpg", 6)
    assert entry.reference_image.path == "vcl_fer/IMG_23.bmp"


def test_spaq(tmp_path):
    rows = [["Image name", "MOS", "Brightness"], ["00001.jpg", 48.86, 12]]
    workbook(
        stand_ins(tmp_path, ["TestImage/00001.jpg"]) / "MOS and Image attribute scores.xlsx", rows
    )
    assert listed("spaq", tmp_path)[0]["00001.jpg"].score == 48.86


def numbered(pattern, *counts):
    return list(
        itertools.starmap(
            pattern.format, itertools.product(*map(functools.partial(range, 1), np.add(counts, 1)))
        )
    )


def test_tid2013(labels, tmp_path):
    names = [
        *numbered("distorted_images/i{:02}_{:02}_{}.bmp", 25, 24, 5),
        *numbered("reference_images/I{:02}.BMP", 25),
    ]
    entries = listed("tid2013", stand_ins(tmp_path, names, *(labels / "tid2013").iterdir()))[0]
    entry = entries["I13_13_1.BMP"]
    assert (len(entries), entry.score, entry.distortion) == (3000, 5.41860, "jpeg2000_transmission")
    assert np.isnan(entry.sos)
    assert all(entry.reference_image for entry in entries.values())


@pytest.mark.slow
def test_kadid10k(labels, tmp_path):
    names = numbered("kadid10k/images/I{:02}_{:02}_{:02}.png", 81, 25, 5)
    entries, scale = listed("kadid10k", stand_ins(tmp_path, names, labels / "kadid10k/dmos.csv"))
    assert (len(entries), sos_constant(entries, scale), scale.higher_is_better) == (
        10125,
        0.2152,
        True,
    )
    entry = entries["I41_13_03.png"]
    assert (*rating(entry), entry.distortion, entry.level) == (2.90, 1.106, "impulse_noise", 3)


def test_siqad(labels, tmp_path):
    names = numbered("DistortedImages/cim{}_{}_{}.bmp", 20, 7, 7)
    entries, scale = listed("siqad", stand_ins(tmp_path, names, labels / "siqad/DMOS_SIQAD.mat"))
    assert (len(entries), scale.higher_is_better) == (980, False)
    assert [entries[f"cim{n}.bmp"].score for n in ("1_1_1", "10_4_4", "20_7_7")] == near(
        36.792918, 30.801394, 64.486188
    )


def test_scid(labels, tmp_path):
    names = numbered("DistortedSCIs/SCI{:02}_{}_{}.bmp", 40, 9, 5)
    entries, scale = listed("scid", stand_ins(tmp_path, names, labels / "scid/MOS_SCID.txt"))
    assert (len(entries), scale.higher_is_better) == (1800, True)
    assert entries["SCI40_9_5.bmp"].score == 36.5201724


def test_bid(labels, tmp_path):
    names = numbered("ImageDatabase/DatabaseImage{:04}.JPG", 590)
    entries, scale = listed("bid", stand_ins(tmp_path, names, labels / "bid/DatabaseGrades.xls"))
    assert (len(entries), sos_constant(entries, scale)) == (586, 0.1683)
    assert rating(entries["DatabaseImage0590.JPG"]) == near(2.156185, 0.843686)


def test_missing_images_are_listed(labels, tmp_path):
    names = numbered("cim{}_{}_{}.bmp", 20, 7, 7)[2:]
    with pytest.raises(UserError, match=r"lacks 2 rated images:\n  cim1_1_1.bmp\n  cim1_1_2.bmp"):
        listed("siqad", stand_ins(tmp_path, names, labels / "siqad/DMOS_SIQAD.mat"))


@pytest.mark.parametrize("name", ["live", "live_challenge", "spaq", "siqad", "bid"])
def test_a_closed_database_says_where_to_get_it(name):
    with pytest.raises(UserError, match=r"needs a path.*http"):
        open_database(name)

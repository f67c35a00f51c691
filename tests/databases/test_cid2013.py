import openpyxl
import pytest

from tests.databases.test_databases import listed, stand_ins


@pytest.mark.parametrize(
    ("variant", "score", "scene"),
    [("realigned", 3.343643, "C01"), ("unaligned", 3.033333, "C01"), ("paper", 3.033333, "")],
)
def test_the_authors_sheet_and_headers(variant, score, scene, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Source_ID", "MOS", "Realigned MOS"])
    book.active.append(["IS_I_C01_D01", 50, 50])
    sheet = book.create_sheet("CID2013 MOS")
    sheet.append(["Source_ID", "Realigned MOS", "Image set specific  MOS", "Sharpness"])
    sheet.append(["IS_I_C01_D01", 3.343643, 3.033333, 12])
    book.save(tmp_path / "CID2013 data - version 12112014.xlsx")
    stand_ins(tmp_path, ["IS1/co1/IS_I_C01_D01.jpg"])
    (entry,) = listed(f"cid2013/{variant}", tmp_path)[0].values()
    assert (entry.score, entry.reference) == (score, scene)

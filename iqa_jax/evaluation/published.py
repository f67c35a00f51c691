"""The papers' own figures, to stand beside ours."""

from typing import NamedTuple


class Published(NamedTuple):
    source: str
    figures: dict[str, float]


def _table(source: str, names: tuple[str, ...], **rows: tuple[float, ...]) -> dict[str, Published]:
    return {
        key: Published(source, dict(zip(names, row, strict=False))) for key, row in rows.items()
    }


_USUAL = ("srcc", "plcc", "rmse", "jsd", "emd", "distribution_rmse", "intersection", "cosine")

PUBLISHED = {
    "gcn_mapper": _table(
        "Gao et al. 2025, Tables II-V: ResNet-50, fine-tuned",
        _USUAL,
        sjtu_iqsd=(0.9622, 0.9679, 5.2706, 0.0145, 0.0601, 0.0561, 0.8873, 0.9685),
        koniq10k=(0.9105, 0.9247, 0.2098, 0.0201, 0.0586, 0.0693, 0.8731, 0.9645),
        csiq=(0.9362, 0.9429),
        live_md=(0.9478, 0.9431),
        live_challenge=(0.8550, 0.8731),
        cid2013=(0.9095, 0.9211),
        spaq=(0.9121, 0.9175),
        vcl_fer=(0.9613, 0.9596),
    ),
    "rich_iqa": _table(
        "Min et al. 2024, as released: CvT-21, fine-tuned, best epoch chosen on the test part",
        ("srcc", "plcc_fitted", "rmse_fitted"),
        koniq10k=(0.9383, 0.9500, 0.1727),
        bid=(0.8998, 0.9085, 0.5159),
    ),
    "graph_iqa": _table(
        "Sun et al., Table III: ResNet-50, pretrained on KADID-10k",
        _USUAL,
        koniq10k=(0.907, 0.922),
        live_challenge=(0.863, 0.886),
        live=(0.976, 0.976),
        csiq=(0.943, 0.956),
    ),
    "dfss": _table(
        "Chen et al., Tables VI and VII: 60/20/20 splits, five-parameter logistic",
        ("srcc", "plcc_fitted", "rmse_fitted"),
        siqad=(0.8820, 0.8818, 6.6684),
        scid=(0.8146, 0.8138, 8.0125),
    ),
    "dcq": _table(
        "Yuan and Wang 2024, Table 1: DBCNN, medians",
        _USUAL,
        live=(0.979, 0.977),
        csiq=(0.968, 0.969),
        tid2013=(0.912, 0.922),
        live_challenge=(0.888, 0.908),
        vcl_fer=(0.979, 0.980),
    ),
}


def published(method: str, database: str) -> Published | None:
    """None also for a variant whose scores or splits are not the ones that the papers use."""
    name, _, variant = database.partition("/")
    other = variant.endswith("zscore") or (name == "cid2013" and variant not in ("", "paper"))
    return None if other else PUBLISHED.get(method, {}).get(name)

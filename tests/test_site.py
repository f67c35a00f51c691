"""The check that fails the site's build when a public name is not documented."""

import pytest

import iqa_jax
from docs.site import public
from tests.helpers import ROOT

MODULE = '''
"""A module."""
__all__ = ["blur", "Head"]
Scores = Float[Array, " batch"]

def blur(image: np.ndarray, radius: float) -> Scores:
    """Blurs an image.

    Args:
        image: The pixels. Shape (height, width).
        radius: In pixels.

    Returns:
        The scores. Shape (batch,).
    """

class Head:
    """A head.

    Args:
        width: Its width.
    """
    def __init__(self, width: int): ...
    def __call__(self, x: Float[Array, "batch width"]) -> None:
        """Runs it.

        Args:
            x: The features.
        """
    def _private(self, y): ...
'''


def faults(folder, source):
    (folder / "mine.py").write_text(source)
    return list(public.faults(public.read(folder, "mine")["mine"], "mine"))


def test_a_documented_module_passes(tmp_path):
    assert faults(tmp_path, MODULE) == []


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        ('"""A module."""', "", "mine has no docstring."),
        ("__all__", "names", "mine has no __all__."),
        ("radius: In pixels.", "", "mine.blur does not describe its argument `radius`."),
        (" Shape (height, width).", "", "mine.blur does not give the shape of `image`."),
        (" Shape (batch,).", "", "mine.blur does not give the shape of its result."),
        ("Returns:", "Note:", "mine.blur does not say what it returns."),
        ("width: Its", "depth: Its", "mine.Head does not describe its argument `width`."),
        ('Float[Array, "batch width"]', "jax.Array", "mine.Head.__call__ does not give the shape"),
        ("_private", "public", "mine.Head.public has no docstring."),
    ],
)
def test_each_lack_is_named(old, new, fault, tmp_path):
    (found,) = faults(tmp_path, MODULE.replace(old, new))
    assert found.startswith(fault)


def test_the_changelog_and_the_citation_have_this_version():
    assert f"\nversion: {iqa_jax.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert (ROOT / "CHANGELOG.md").read_text().split("\n## ")[1].split()[0] == iqa_jax.__version__

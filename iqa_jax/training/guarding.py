"""Give a ridge model a trained guard: python -m iqa_jax.training.guarding MODEL GUARD OUTPUT"""

import argparse
import copy

from etils import epath

import iqa_jax
from iqa_jax import checkpoints
from iqa_jax.errors import UserError
from iqa_jax.models.faults import FAULTS, GUARDED_FAULTS
from iqa_jax.scoring import shipped

_GUARD = "head.guard."


def add_guard(model: str, guard: str, output: str, split: int = 0) -> None:
    """`model` is a ridge model's name or workdir, and `guard` a workdir of the config `guard`."""
    (card, arrays), (its_card, its_arrays) = (shipped.open_model(x, split) for x in (model, guard))
    if (card["config"]["method"], its_card["config"]["method"]) != ("ridge", "guard"):
        raise UserError(f"{model} must be a ridge model, and {guard} a run of the config 'guard'.")
    if _sight(card) != _sight(its_card):
        raise UserError(
            f"{guard} learned on other features than {model} has. Give both the same first "
            "backbone, pooling and views."
        )
    card = {key: x for key, x in copy.deepcopy(card).items() if key not in ("format", "checksums")}
    card["config"]["model"]["guard"] = True
    for views in (card["config"]["views"], card["preprocessing"]):
        views["enlarge"] = its_card["preprocessing"]["enlarge"]
    card.update(
        version=iqa_jax.__version__,
        faults=[*FAULTS, *GUARDED_FAULTS],
        seen=sorted({*card["seen"], *its_card["seen"]}),
        guard={key: its_card[key] for key in ("config", "database")},
    )
    taken = {name: x for name, x in its_arrays.items() if name.startswith(_GUARD)}
    checkpoints.save(epath.Path(output), card, {"model": {**arrays, **taken}})


def _sight(card: checkpoints.Card) -> tuple[object, ...]:
    """What a guard's features depend on."""
    backbone, model = (card["config"][key] for key in ("backbone", "model"))
    views = [card["preprocessing"].get(key) for key in ("size", "whole", "viewing_size", "trim")]
    return backbone["name"].split("+")[0], backbone["normalize"], model["pooling"], views


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m iqa_jax.training.guarding")
    for name in ("model", "guard", "output"):
        parser.add_argument(name)
    parser.add_argument("--split", type=int, default=0, help="of both runs")
    add_guard(**vars(parser.parse_args()))

import grain
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from iqa_jax.labels import Labels
from iqa_jax.methods.sampling import alone
from iqa_jax.training.batches import training_batches
from iqa_jax.training.shuffling import shuffled

seeds = st.integers(0, 2**32 - 1)


@given(st.integers(1, 300_000), seeds, st.integers(0, 50))
@example(1, 0, 0)
@example(2**16, 2**32 - 1, 1)
@example(2**16 + 2, 7, 0)
def test_an_epoch_is_in_grains_order(count, seed, epoch):
    order = shuffled(count, seed, epoch)
    assert np.array_equal(np.sort(order), np.arange(count))
    if count not in (2**16 + 1, 2**18 + 1):  # there Grain gives one index twice
        theirs = grain.MapDataset.range(count).shuffle(seed).repeat()
        places = np.linspace(0, count - 1, 8).astype(int).tolist()
        assert order[places].tolist() == [theirs[epoch * count + at] for at in places]


@pytest.mark.parametrize("load", [None, lambda row, rng: row])
def test_batches_run_on_across_epochs_from_any_step(load):
    train, labels = np.arange(3, 40, 3), Labels(np.arange(40.0), *[None] * 5)
    theirs = grain.MapDataset.source(train.tolist()).shuffle(9).repeat().batch(5)
    ours = training_batches(load, labels, train, alone, batch_size=5, seed=9, steps=range(2, 11))
    assert [batch.inputs.tolist() for batch in ours] == [theirs[i].tolist() for i in range(2, 11)]

import numpy as np
import pytest

from neuroloom import InputError
from neuroloom.models.cards import SHIPPED, load_model


@pytest.mark.parametrize("kind", ["segmenter", "synapses", "ei"])
def test_shipped_models_are_small_and_have_a_full_card(kind):
    model = load_model(None, kind)
    assert model.path.stat().st_size < 5e6
    assert all([model.card.data, model.card.command, model.card.scores, model.card.scored_on])


@pytest.mark.parametrize("seed", range(20))
def test_any_flipped_bit_or_cut_is_noticed(seed, tmp_path):
    rng = np.random.default_rng(seed)
    content = bytearray((SHIPPED / "segmenter.safetensors").read_bytes())
    place = rng.integers(600 if seed % 4 == 1 else len(content))
    if seed % 2:
        content[place] ^= 1 << rng.integers(8)
    else:
        del content[place:]
    (tmp_path / "m").write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        load_model(str(tmp_path / "m"), "segmenter")


def test_a_model_of_another_kind_is_refused():
    with pytest.raises(InputError, match="is a synapses model, not a segmenter model"):
        load_model(str(SHIPPED / "synapses.safetensors"), "segmenter")

import pickle

import pytest

from fusion_app.workflows.mglm.fitting import Stacked


def test_extras_outlive_a_replacement_and_a_journey_to_a_worker():
    stacked = Stacked(1, 2, 3, []).having(has_mean=False)._replace(mask=5)
    arrived = pickle.loads(pickle.dumps(stacked))
    assert (arrived, arrived.has_mean) == ((1, 5, 3, []), False)
    assert Stacked(1, 2, 3, []).has_mean


def test_a_misspelt_extra_is_refused():
    with pytest.raises(AttributeError, match="has_means"):
        Stacked(1, 2, 3, []).having(has_means=False)

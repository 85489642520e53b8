import dataclasses

import jax
import numpy as np
import pytest
from scipy import special, stats

import rpurn_jax as rp
from rpurn_jax._checks.comparison import _unsettled, standard_error


@pytest.mark.slow
def test_the_true_model_wins_and_no_score_has_seen_its_future():
    # Leaving one observation out would let a p0 for each cluster learn from later ones, and win.
    draws = np.asarray(rp.simulate(jax.random.key(0), rp.Urn(0.4, 0.9, [1, 1]), 20, 100))
    fits = {"flat": rp.fit(draws, "none", priors={"alpha": 0}), "urn": rp.fit(draws)}
    table = rp.compare(fits)
    assert table.index.tolist() == ["urn", "flat"]
    assert table.loc["urn", ["against_best", "stderr"]].tolist() == [0, 0]
    assert table.loc["flat", "against_best"] < -2 * table.loc["flat", "stderr"]
    half, whole = (special.betaln(1 + x.sum(1), 1 + (1 - x).sum(1)) for x in (draws[:, :10], draws))
    assert table.loc["flat", "log_score"] == pytest.approx((whole - half).sum() / 1000, abs=0.002)


def test_the_error_is_that_of_the_clusters_means():
    rng = np.random.default_rng(0)
    differences = rng.normal(size=(30, 1)) + rng.normal(size=(30, 200))
    found = standard_error(differences.ravel(), np.repeat(np.arange(30) * 2, 200))
    assert found == pytest.approx(stats.sem(differences.mean(1)))
    # Two clusters may agree by chance.
    twins = np.tile(rng.normal(size=4000), 2)
    assert standard_error(twins, np.repeat([0, 1], 4000)) == pytest.approx(8000**-0.5, rel=0.5)


@pytest.mark.slow
def test_a_loaded_fit_compares_as_the_original_does(complete_fit, tmp_path):
    complete_fit.save(tmp_path / "fit.nc")
    loaded = rp.load(tmp_path / "fit.nc")
    assert not rp.compare({"a": complete_fit, "b": loaded})["against_best"].any()
    priors = ("beta ~ Beta(concentration1=8, concentration0=2)", *loaded.priors[1:])
    with pytest.raises(ValueError, match="'b' was loaded from a file"):
        rp.compare({"a": complete_fit, "b": dataclasses.replace(loaded, priors=priors)})


def test_a_short_refit_is_doubted_only_if_it_is_worth_few_draws(complete_fit):
    doubts = ("The chains disagree. Raise num_draws= (--draws).", "NUTS diverged.")
    classes = dict.fromkeys(doubts, rp.ConvergenceWarning)
    refit = dataclasses.replace(complete_fit, warnings=doubts, _warning_classes=classes)
    assert _unsettled(refit) == ["NUTS diverged."]
    stuck = dataclasses.replace(refit, posterior=refit.posterior.isel(draw=np.arange(200) // 100))
    assert "worth only" in _unsettled(stuck)[0]


def test_other_data_and_single_fits_are_refused(complete_fit, data):
    other = dataclasses.replace(complete_fit, data=data._with_codes(data.codes[::-1]))
    with pytest.raises(ValueError, match="'a' and 'b' are not fits of the same data"):
        rp.compare({"a": complete_fit, "b": other})
    with pytest.raises(ValueError, match="two or more"):
        rp.compare({"a": complete_fit})

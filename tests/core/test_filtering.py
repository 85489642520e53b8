"""The urn as a state: `advance` and `psi`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import rpurn_jax as rp
from tests.reference import REGIMES, exact_means

KEY = jax.random.key(0)
TWO = rp.MultiscaleUrn([1.5, 0.5], [0.2, 0.99], [1, 2, 3])
URNS = {
    "fading": rp.Urn(1.5, 0.6, [1, 2, 3]),
    "growing": rp.Urn(1.5, 2, [1, 2, 3]),
    "only fading": rp.Urn(0, 0.5, [0, 0, 0], [1, 2, 3]),
    "two memories": TWO,
}
LONG = np.append([0, 1, 2], np.random.default_rng(0).integers(3, size=2997))


@pytest.mark.parametrize("regime", REGIMES)
def test_psi_before_and_after_draws(x64, regime):
    urn, draws = rp.Urn(*REGIMES[regime]), [0, 0, 2, 0, 2]
    means = np.array(exact_means(*REGIMES[regime], draws), float)
    later = rp.advance(urn, draws)
    np.testing.assert_allclose([urn.psi, later.psi], means[[0, -1]], rtol=1e-13)
    assert (later.alpha, later.beta, *later.b0) == (urn.alpha, urn.beta, *urn.b0)


@pytest.mark.slow
@pytest.mark.parametrize("in_x64", [False, True])
@pytest.mark.parametrize("name", URNS)
def test_pieces_give_the_whole_and_its_gradient(name, in_x64):
    def in_pieces(urn):
        def piece(urn, draws):
            return rp.advance(urn, draws), rp.log_likelihood(urn, draws)

        last, values = lax.scan(piece, rp.advance(urn, []), LONG.reshape(5, -1))
        return values.sum(), last.psi

    def at_once(urn):
        return rp.log_likelihood(urn, LONG), rp.predictive_means(urn, LONG)[-1]

    with jax.enable_x64(in_x64):
        (found, slopes), (expected, wanted) = (
            jax.jit(jax.value_and_grad(f, has_aux=True))(URNS[name]) for f in (in_pieces, at_once)
        )
    tolerance = 1e-9 if in_x64 else 1e-4
    np.testing.assert_allclose(np.hstack(found), np.hstack(expected), tolerance)
    # Where B only fades, any alpha or b0 would take over, and their slopes are beyond a float.
    for field in ["beta"] if name == "only fading" else ["alpha", "beta", "b0"]:
        np.testing.assert_allclose(
            getattr(slopes, field), getattr(wanted, field), 10 * tolerance, 1000 * tolerance
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["growing", "two memories"])
def test_a_closed_loop_keeps_its_types_and_follows_psi(name):
    def one_step(urn, key):
        colours = jax.random.categorical(key, jnp.log(urn.psi))[:, None]
        return rp.advance(urn, colours, reinforcement=colours == 0), (colours[:, 0], urn.psi)

    start = rp.advance(URNS[name], np.zeros((4, 0), int))
    _, (colours, psi) = lax.scan(one_step, start, jax.random.split(KEY, 400))
    means = rp.predictive_means(URNS[name], colours.T, reinforcement=colours.T == 0)
    np.testing.assert_allclose(psi.swapaxes(0, 1), means[:, :-1], atol=1e-5)


def test_a_simulation_continues_from_several_memories():
    urn = rp.advance(rp.MultiscaleUrn([1, 1], [0.5, 1], [1e-6] * 3), [2] * 50)
    assert (rp.simulate(KEY, urn, 30, 5) == 2).all()


def test_several_empty_memories_keep_their_three_leaves():
    assert len(jax.tree.leaves(TWO)) == 3
    stored = pickle.loads(pickle.dumps(TWO))
    del vars(stored)["B0"]
    assert stored.psi.tolist() == TWO.psi.tolist()


def test_what_needs_several_memories_to_be_empty_says_so():
    later = rp.advance(TWO, [0, 0])
    assert rp.theory.lam(later) == TWO.lam
    for call in (
        lambda: rp.theory.finite_lam(later, 10),
        lambda: rp.theory.power(later, [0.2, 0.3, 0.5], 10),
        lambda: rp.chi2_test(counts=[10, 20, 30], lam=later),
    ):
        with pytest.raises(ValueError, match="leave the urn's B0 out"):
            call()
    with pytest.raises(ValueError, match="B0 must have a row for each memory"):
        rp.MultiscaleUrn([1, 1], [0.5, 0.9], [1, 1], [1, 1])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["score", "coupled"])
def test_sensitivity_to_the_start_of_several_memories(method):
    later = rp.advance(TWO, [0, 2, 1])
    found = rp.sensitivity(KEY, lambda x: x[0] == 0, later, 2, 20_000, method=method)
    exact = jax.grad(lambda urn: urn.psi[0])(later)
    assert (abs(found.grad.B0 - exact.B0) < 4 * found.stderr.B0).all()
    assert (abs(exact.B0) / 2 > found.stderr.B0).all()

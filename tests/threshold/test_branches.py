"""Bifurcation diagrams against the roots of polynomials, at random inputs and over any range."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import episweep as es
from threshold.examples import host_vector, leaky_vaccine, leaky_vaccine_quadratic, model, sirs

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*R0 = 1")
X = np.polynomial.Polynomial([0, 1])


def real_roots(polynomial, low=1e-12, high=np.inf):
    return [z.real for z in polynomial.roots() if z.imag == 0 and low < z.real < high]


def assert_equilibria(subject, name, values, inputs, exact, state="I"):
    found = es.bifurcation(subject, name, values, inputs)
    assert (found["status"] == es.Status.OK).all()
    for value, row in zip(values, found[state].values, strict=True):
        wanted = sorted(exact(**inputs, **{name: value}))
        assert_allclose(np.sort(row[1:][np.isfinite(row[1:])]), wanted, rtol=1e-6, atol=1e-12)
    return found


def leaky_roots(**inputs):
    return real_roots(np.polynomial.Polynomial(leaky_vaccine_quadratic(**inputs)[::-1]))


def capacity(treatment="r*min(I, beds)"):
    return model(
        {"S": 100, "I": 1},
        {"beta": 0.1, "r": 6, "beds": 7},
        {"S": "100 - S - beta*S*I", "I": f"beta*S*I - 2*I - {treatment}"},
        {"I": "beta*S*I"},
    )


def capacity_roots(beta=0.1, r=6, beds=7, kept=1):
    low = real_roots(100 * beta - (2 + r) * (1 + beta * X), high=beds)
    return low + real_roots(100 * beta * X - (2 * X + kept * r * beds) * (1 + beta * X), beds)


def reinfection():
    force = "beta*I/(S + E + I + T)"
    return model(
        {"S": 20000, "E": 100, "I": 10, "T": 0},
        {"beta": 10, "k": 0.005, "p": 1},
        {
            "S": f"500 - {force}*S - 0.02*S",
            "E": f"{force}*(S + T) - p*{force}*E - (0.02 + k)*E",
            "I": f"p*{force}*E + k*E - 2.02*I",
            "T": f"2*I - {force}*T - 0.02*T",
        },
        {"E": f"{force}*(S + T)"},
        ["E", "I"],
    )


def reinfection_roots(beta, k, p):
    a, b = p * beta * X + k, beta * X + 0.02
    return [25000 * z for z in real_roots(2.02 * b + 2 * a + (b - beta) * a, high=1)]


@pytest.mark.parametrize("seed", range(4))
def test_no_equilibrium_is_lost_or_invented(seed):
    random = np.random.default_rng(seed)

    def draw(low, high, size=None):
        return np.exp(random.uniform(np.log(low), np.log(high), size))

    count = (1, 3, 12, 40)[seed % 4]
    inputs = {"phi": draw(1e-3, 1), "theta": draw(1e-5, 0.1), "sigma": draw(0.01, 0.3)}
    inputs["mu"] = draw(1e-5, 0.01)
    assert_equilibria(leaky_vaccine(), "beta", draw(1, 40, count), inputs, leaky_roots)
    inputs = {"r": draw(1, 10), "beds": draw(0.5, 10)}
    assert_equilibria(capacity(), "beta", draw(0.02, 0.3, count), inputs, capacity_roots)
    inputs = {"beta": draw(0.05, 0.2), "r": draw(2, 8)}
    assert_equilibria(capacity(), "beds", draw(0.1, 12, count), inputs, capacity_roots)
    inputs = {"k": draw(1e-3, 0.01), "p": draw(0.1, 1)}
    assert_equilibria(reinfection(), "beta", draw(3, 30, count), inputs, reinfection_roots)


def test_a_value_on_the_threshold_or_beside_a_fold():
    critical = 1.01 * 0.32 / 0.05
    assert_equilibria(leaky_vaccine(), "beta", [critical], {}, leaky_roots)
    low, high = 2.0, critical
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (low, middle) if leaky_roots(beta=middle) else (middle, high)
    values = high * np.array([1 - 1e-7, 1 + 1e-7])
    found = assert_equilibria(leaky_vaccine(), "beta", values, {}, leaky_roots)
    assert found["stable"].values.tolist() == [[True, False, False], [True, True, False]]


def test_a_range_that_begins_where_a_state_is_empty():
    found = assert_equilibria(leaky_vaccine(), "phi", [0, 0.1, 2], {"beta": 4}, leaky_roots)
    assert found["V"].sel(phi=0, branch=1) == 0


def test_the_two_sides_of_a_jump_are_not_joined():
    halved = capacity("where(I < beds, r*I, r*beds/2)")
    values = np.linspace(0.03, 0.3, 10)
    found = assert_equilibria(
        halved, "beta", values, {}, lambda beta: capacity_roots(beta, kept=0.5)
    )
    for line in json.loads(found.attrs["arcs"])["lines"][1:]:
        infected = np.array(line["points"])[:, 1]
        assert infected.max() < 7 + 1e-6 or infected.min() > 7 - 1e-6


def test_a_closed_branch_that_meets_no_other():
    """With transmission beta*I^2*S, and beta highest at the middle of the range."""
    new = "6*exp(-x^2)*(1 - I)*I^2"
    isola = model({"I": 0.5}, {"x": 0}, {"I": f"{new} - I"}, {"I": new})

    def exact(x):
        return real_roots(6 * np.exp(-x * x) * (1 - X) * X - 1)

    with pytest.warns(UserWarning, match="No value of x"):
        found = assert_equilibria(isola, "x", [-2, -0.5, 0.1, 2], {}, exact)
    (ring,) = (np.array(each["points"]) for each in json.loads(found.attrs["arcs"])["lines"][1:])
    assert_allclose([ring[:, 1].min(), ring[:, 1].max()], np.sqrt(np.log(1.5)) * np.array([-1, 1]))


def test_totals_that_are_conserved_follow_the_input():
    def exact(S_0, w):
        return real_roots((S_0 + 0.01 - 0.2) - X * (1 + 0.1 / w))

    assert_equilibria(sirs(), "S_0", [0.1, 0.5, 1, 30], {"w": 0.02}, exact)

    def hosts(a):
        squared = a * a * 0.5 * 0.4 * 5 / (0.05 * 0.1)
        return [1000 * (squared - 1) / (squared + a * 0.4 / 0.1)] * bool(squared > 1)

    assert_equilibria(host_vector(), "a", [0.01, 0.08, 3], {}, hosts, "Ih")


def two_strains(takeover):
    return model(
        {"S": 0.9, "A": 0.05, "B": 0.05},
        {"a": 3, "b": 1},
        {
            "S": "(1 - S) - (a*A + b*B)*S",
            "A": f"a*S*A - A - {takeover}*b*A*B",
            "B": f"b*S*B + {takeover}*b*A*B - 1.5*B",
        },
        {"A": "a*S*A", "B": f"b*S*B + {takeover}*b*A*B"},
    )


def test_each_strain_alone_and_both_together():
    values = [1, 2, 2.6, 3.5, 8]
    found = es.bifurcation(two_strains(0.5), "b", values)
    for b in values:
        both = np.linalg.solve([[3, 0, -b / 2], [b, b / 2, 0], [1, 1, 1.5]], [1, 1.5, 1])[1:]
        wanted = [[2 / 3, 0], [0, (1 - 1.5 / b) / 1.5], both]
        wanted = sorted((each for each in wanted if min(each) >= 0), key=sum, reverse=True)
        rows = found[["A", "B"]].sel(b_=b).dropna("branch").to_dataarray().values.T[1:]
        assert_allclose(rows, wanted, rtol=1e-7)
    assert (found["stable"].sum("branch") == 1).all() and found.sizes["branch"] == 4


def test_strains_that_are_equally_fit_invent_no_branches():
    found = es.bifurcation(two_strains(0), "b", [3, 4.5, 6])
    assert found["A"].notnull().sum("branch").values.tolist() == [3, 3, 3]


def test_a_guard_against_negatives_changes_nothing():
    def diagram(infected):
        new = f"beta*S*{infected}"
        equations = {"S": f"0.1 - 0.1*S - {new}", "I": f"{new} - I"}
        return es.bifurcation(
            model({"S": 1, "I": 0.1}, {"beta": 2}, equations, {"I": new}), "beta", [0.5, 3]
        )

    plain, guarded = diagram("I"), diagram("max(0, I)")
    for name in ("I", "R0", "a", "b"):
        assert_allclose(guarded[name], plain[name])


def test_stability_over_a_range_of_a_million_in_size():
    new = "0.6*S*I/N*(1 + 6*I/N)"
    equations = {"S": f"N - S - {new}", "I": f"{new} - I"}
    subject = model({"S": 1, "I": 1}, {"N": 10}, equations, {"I": new})
    with pytest.warns(UserWarning, match="No value of N"):
        found = es.bifurcation(subject, "N", [1e3, 1e9])
    assert found["stable"].values.tolist() == [[True, True, False]] * 2
    shares = real_roots(0.6 * (1 - X) * (1 + 6 * X) - 1)[::-1]
    assert_allclose((found["I"] / found["N"])[:, 1:], [shares] * 2)


def test_patches_that_are_alike_can_differ():
    new = {k: f"beta*(1 + 6*{k})*{k}*(1 - {k})" for k in "AB"}
    equations = {k: f"{new[k]} - {k} + 0.001*(A + B - 2*{k})" for k in "AB"}
    patches = model({"A": 0.1, "B": 0.1}, {"beta": 0.5}, equations, new)
    found = es.bifurcation(patches, "beta", [0.3, 0.6, 1.2]).sel(beta=0.6)
    # Each patch alone has two stable states and an unstable one, and they barely touch.
    assert (found["A"].count(), found["stable"].sum()) == (9, 4)


def test_every_set_of_three_strains_that_hardly_compete():
    new = {k: f"{rate}*S*{k}/(1 + 2000*{k})" for k, rate in zip("ABC", ("x", 2, 1.5), strict=True)}
    equations = {"S": f"0.1*(1 - S) - {' - '.join(new.values())}"}
    equations |= {k: f"{each} - {k}" for k, each in new.items()}
    strains = model({"S": 1, "A": 0.01, "B": 0.01, "C": 0.01}, {"x": 3}, equations, new)
    with pytest.warns(UserWarning, match="No value of x"):
        found = es.bifurcation(strains, "x", [2, 4])
    present = (found[["A", "B", "C"]].sel(x=2) > 0).to_dataarray().values.T
    assert len({tuple(row) for row in present}) == len(present) == 8

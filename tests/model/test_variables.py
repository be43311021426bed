"""What a variable is: remainders, sizes and constant totals."""

import warnings

import numpy as np
import pytest
from helpers import assert_mean, final

import stochco as sc


def read(**tables):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return sc.build(**tables), [str(w.message) for w in caught]


def quiet(**tables):
    model, said = read(**tables)
    assert not said
    return model


def channels(model):
    return sorted(map(str, model.reactions))


def sis_mean_time(beta, size, start):
    """The birth-death sum for the mean time to absorption (Nisbet and Gurney 1982), with recovery 1."""
    descent, time = 0.0, 0.0
    for i in range(int(np.ceil(size)), 0, -1):
        descent = (1 + beta * i * max(size - i, 0) / size * descent) / i
        time += descent if i <= start else 0.0
    return time


@pytest.mark.parametrize(
    ("equation", "named", "start", "scale"),
    [
        ("b*S*I/N - I", {"S": "N - I"}, 20, 1),
        ("b*(N - I)*I/N - I", {}, 20, 1),
        ("b*I*(1 - I/N) - I", {}, 20, 1),
        ("cases - I", {"cases": "b*I*(N - I)/N"}, 20, 1),
        ("(b*(1 - I) - 1)*I", {}, 0.5, 40),
        ("b*I*(1 - I) - I", {}, 0.5, 40),
        ("b*I*(1 - I) - I", {}, {"value": 0.5, "size": "N"}, 1),
        ("b*I*(1 - I) - I", {}, {"value": 0.5, "size": 10}, 4),
    ],
)
def test_the_susceptibles_stay_whole(equation, named, start, scale):
    model, _ = read(
        parameters={"b": 2, "N": 40},
        compartments={"I": start},
        expressions=named,
        odes={"I": equation},
        pathogens={"flu": ["I"]},
    )
    for form in (model, sc.loads(sc.dumps(model))):
        time = sc.extinction_time(form.scaled(scale), method="master")
        assert time.value == pytest.approx(sis_mean_time(2, 40, 20), rel=1e-9)


@pytest.mark.parametrize("size", [20.5, 0.1 * 3 * 100, 0.29 * 100])
def test_a_remainder_whose_total_is_not_whole_stops_at_zero(size):
    model = quiet(
        parameters={"N": size},
        compartments={"I": 10},
        odes={"I": "3*I*(1 - I/N) - I"},
        pathogens={"flu": ["I"]},
    )
    exact = sis_mean_time(3, round(size, 6), 10)
    assert sc.extinction_time(model, method="master").value == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize("method", ["ssa", "tau", "hybrid", "agents", "langevin"])
def test_no_method_passes_the_total(method):
    model = quiet(
        compartments={"i": {"value": 0.01, "size": 2000}, "r": {"value": 0, "size": 2000}},
        odes={"i": "30*i*(1 - i - r) - i", "r": "i"},
        pathogens={"flu": ["i"]},
    )
    runs = sc.simulate(model, 3, runs=50, method=method, seed=1)
    assert np.all(np.abs(final(runs, "i") + final(runs, "r") - 2000) <= (method == "langevin"))


def test_a_rate_far_below_zero_is_still_an_error():
    model = quiet(compartments={"X": 200}, reactions={"growth": "-> X @ X * (1 - X / 100)"})
    with pytest.raises(sc.SimulationError, match="growth"):
        sc.simulate(model, 1, method="ssa")


def test_other_eliminated_classes_stay_whole():
    sirs = quiet(
        parameters={"N": 100},
        compartments={"S": 90, "I": 10},
        odes={"S": "-S*I/N + 0.1*(N - S - I)", "I": "S*I/N - 0.5*I"},
    )
    assert "-> S @ 0.1 * (N - S - I)" in channels(sirs)
    vaccine = quiet(
        parameters={"N": 100},
        compartments={"I": 10, "V": 0},
        expressions={"S": "N - I - V"},
        odes={"I": "S*I/N - 0.5*I", "V": "0.2*S - 0.1*V"},
    )
    assert {"-> I @ S * I / N", "-> V @ 0.2 * S"} <= set(channels(vaccine))


@pytest.mark.parametrize("exposed", ["N - I - (1 - s)*V", "N - I - V + s*V", "(N - V - I) + s*V"])
def test_a_sum_that_holds_a_remainder(exposed):
    """The leaky vaccine of Kribs-Zaleta and Velasco-Hernandez (2000), with S eliminated."""
    model = quiet(
        parameters={"N": 100, "s": 0.2, "b": 3},
        compartments={"I": 10, "V": 0},
        odes={"I": f"b*({exposed})*I/N - I", "V": "0.5*(N - I - V) - s*b*V*I/N - 0.1*V"},
        pathogens={"flu": ["I"]},
    )
    assert [r.arrow for r in model.reactions] == ["-> I", "-> V", "V -> I", "I ->", "V ->"]


def test_a_remainder_that_births_can_overdraw_runs_backwards():
    model, said = read(
        parameters={"N": 50, "mu": 0.5},
        compartments={"S": 50, "I": 0},
        odes={"S": "mu*N - mu*S - S*I/N + 0.1*(N - S - I)", "I": "S*I/N - (mu + 0.2)*I"},
    )
    assert len(said) == 1 and "constant = " in said[0]
    # The drift of S is linear on both sides, so its mean stays at N.
    assert_mean(final(sc.simulate(model, 10, runs=2000, seed=1), "S"), 50)


@pytest.mark.parametrize(
    ("odes", "pathogens"),
    [
        ({"S": "S*(1 - (S + I)/100) - S*I/50", "I": "S*I/50 - I"}, {"flu": ["I"]}),
        ({"S": "-S*I/50", "I": "I*(1 - I/100) + S*I/50"}, {"flu": ["I"]}),
        ({"S": "0", "I": "2*I*(100 - I)/100 - I"}, {}),
    ],
)
def test_logistic_growth_is_births_and_deaths(odes, pathogens):
    _, said = read(compartments={"S": 10, "I": 10}, odes=odes, pathogens=pathogens)
    assert "multiplied out" in said[0]
    assert ('disease = ["I"] under [pathogens]' in said[0]) == (not pathogens)


@pytest.mark.parametrize("equation", ["(b - g - b*x)*x", "(b - g - b*x)*x - g*x", "(b - g)*x*(1 - x/K)"])
def test_a_net_rate_of_growth_is_no_remainder(equation):
    model, said = read(
        parameters={"b": 1, "g": 0.2, "K": 0.8},
        compartments={"x": 0.1},
        odes={"x": equation},
        pathogens={"flu": ["x"]},
    )
    assert any("multiplied out" in message for message in said)
    assert any(reaction.change == {"x": -1} for reaction in model.reactions)


@pytest.mark.parametrize(
    ("odes", "expected"),
    [
        ({"A": "d*(B - A)", "B": "d*(A - B)"}, ["A -> B @ d * A", "B -> A @ d * B"]),
        ({"A": "-d*(A - B)", "B": "(A - B)*d"}, ["A -> B @ d * A", "B -> A @ B * d"]),
        ({"A": "d*(100 - A)", "B": "0"}, ["-> A @ 100 * d", "A -> @ d * A"]),
    ],
)
def test_harmless_differences_draw_no_warning(odes, expected):
    assert channels(quiet(parameters={"d": 0.1}, compartments={"A": 10, "B": 5}, odes=odes)) == expected


@pytest.mark.parametrize(
    ("tally", "counted"),
    [
        ("L*S", ["S -> E + C"]),
        ("S*(I + A)/100", ["S -> E + C"]),
        ("k*E", ["E -> I + C", "E -> A + C"]),
        ("p*k*E", ["E -> I + C"]),
        ("g*(I + A)", ["I -> C + R", "A -> C + R"]),
        ("q*I", ["-> C"]),
    ],
)
def test_a_tally_counts_the_flows_that_it_repeats(tally, counted):
    odes = {"S": "-L*S", "E": "L*S - k*E", "I": "p*k*E - g*I", "A": "(1 - p)*k*E - g*A", "R": "g*(I + A)"}
    model = quiet(
        parameters={"k": 1, "p": 0.6, "g": 0.3, "q": 2},
        compartments={"C": 0, "S": 95, "E": 5, "I": 0, "A": 0, "R": 0},
        expressions={"L": "(I + A)/100"},
        odes={"C": tally, **odes},
        pathogens={"flu": ["E", "I", "A"]},
    )
    assert [r.arrow for r in model.reactions if "C" in r.change] == counted
    runs = sc.simulate(model, 20, 20, method="agents", seed=1)
    assert np.all(sum(final(runs, name) for name in odes) == 100)
    assert np.array_equal(final(runs, "C"), 95 - final(runs, "S")) == (counted == ["S -> E + C"])


ROSS = {
    "parameters": {"a": 0.4, "m": 4, "r": 0.1, "mu": 0.2},
    "odes": {"x": "m*a*y*(1 - x) - r*x", "y": "a*x*(1 - y) - mu*y"},
    "pathogens": {"malaria": ["x", "y"]},
}


def test_shares_of_two_populations():
    _, said = read(**ROSS, compartments={"x": 0.002, "y": 0})
    assert len(said) == 1 and "equally many" in said[0] and "y = { value = 0, size = " in said[0]
    model = quiet(
        **ROSS, compartments={"x": {"value": 0.002, "size": 500}, "y": {"value": 0, "size": "m*500"}}
    )
    assert model.initial == {"x": 1, "y": 0}
    for m in (4, 9):
        # Bartlett (1964): a person infects m a / r mosquitoes, and a mosquito a / mu people.
        there, back = m * 0.4 / 0.1, 0.4 / 0.2
        exact = (1 + back) / (back * (1 + there))
        assert sc.extinction_probability(model.set(m=m), method="branching").value == pytest.approx(exact)


def test_a_reservoir_needs_a_size():
    def cholera(unit, start):
        return read(
            parameters={"e": unit / 250, "g": 1},
            compartments={"S": 999, "I": 1, "B": start},
            odes={"S": f"-S*B/({unit} + B)", "I": f"S*B/({unit} + B) - g*I", "B": "e*I - B"},
            pathogens={"cholera": ["I", "B"]},
        )

    _, said = cholera(1, 0)
    assert len(said) == 1 and "one unit of it counts as one individual" in said[0]
    (sized, said), (plain, more) = (
        cholera(1, {"value": 0, "size": 1e4}),
        cholera(1e4, {"value": 0, "size": 1}),
    )
    assert not said + more
    # As in Bartlett (1964): a case sheds e / g units, and a unit infects S / 1e4 people.
    there, back = 1e4 / 250, 1000 / 1e4
    for model in (sized, plain):
        found = sc.extinction_probability(model, method="branching").value
        assert found == pytest.approx((1 + back) / (back * (1 + there)))


def test_the_whole_file_is_in_the_papers_units():
    model = quiet(
        model={"outputs": ["ill"]},
        parameters={"n": 200},
        compartments={"s": {"value": "1 - i", "size": "n"}, "i": {"value": 0.1, "size": "n"}},
        expressions={"ill": "100 * i"},
        reactions={"cure": "i -> s @ 0.5 * i"},
        events=[{"when": "i < 0.05", "set": {"i": "i + 0.2", "s": "s - 0.2"}}],
        scenarios={"worse": {"set": {"i": 0.3, "n": 1000}}},
    )
    assert model.initial == {"s": 180, "i": 20}
    assert model.with_scenario("worse").initial == {"s": 700, "i": 300}
    assert model.set(i=1).initial == {"s": 199, "i": 1}
    end = sc.solve_ode(model, 2).isel(time=-1)
    # The share decays at 0.5, so it halves by t = 2 log 2. The event then lifts it to 0.25.
    share = 0.25 * np.exp(-0.5 * (2 - 2 * np.log(2)))
    assert [end["i"], end["ill"]] == pytest.approx([200 * share, 100 * share])


def test_a_forgotten_size_is_pointed_out():
    _, said = read(
        parameters={"n": 100},
        compartments={"i": {"value": 0.1, "size": "n"}, "r": 0},
        odes={"i": "-i", "r": "i"},
    )
    assert 'r = { value = 0, size = "n" }' in said[0]


@pytest.mark.parametrize(
    ("size", "message"),
    [
        (0, "above 0"),
        ("-n", "above 0"),
        ("B", "must be fixed"),
        ("nn", "Did you mean 'n'"),
        (2, "sizes differ"),
    ],
)
def test_bad_sizes(size, message):
    with pytest.raises(sc.ModelError, match=message):
        read(
            parameters={"n": 5},
            compartments={"A": {"value": 1, "size": size}, "B": 1},
            reactions={"move": "A -> B @ A"},
        )


BALANCED = {
    "parameters": {"mu": 0.3, "p": 0.25},
    "compartments": {"S": 20, "I": 10, "V": 10},
    "expressions": {"N": "S + I + V"},
    "odes": {"S": "(1 - p)*mu*N - 3*S*I/N + I - mu*S", "I": "3*S*I/N - (1 + mu)*I", "V": "p*mu*N - mu*V"},
    "pathogens": {"flu": ["I"]},
}


def test_a_constant_total_replaces_each_death():
    drifting, said = read(**BALANCED)
    assert len(said) == 1 and 'constant = ["N"]' in said[0]
    model = quiet(**BALANCED, model={"constant": ["N"]})
    by_hand = quiet(
        compartments=BALANCED["compartments"],
        reactions={
            "infection": "S -> I @ 3 * S * I / 40",
            "to_S": "I -> S @ 1.225 * I",
            "to_V": "I -> V @ 0.075 * I",
            "vaccinated": "S -> V @ 0.075 * S",
            "not_vaccinated": "V -> S @ 0.225 * V",
        },
        pathogens={"flu": ["I"]},
    )
    times = [sc.extinction_time(x, method="master").value for x in (model, by_hand)]
    assert times[0] == pytest.approx(times[1], rel=1e-9)
    assert sc.solve_ode(model, 5)["I"].values == pytest.approx(sc.solve_ode(drifting, 5)["I"].values)
    assert sc.r0(model) == pytest.approx(sc.r0(drifting))
    for method in ("ssa", "tau", "hybrid", "agents"):
        data = sc.simulate(model.scaled(25), 5, runs=3, method=method, seed=1).data
        assert (data["S"] + data["I"] + data["V"] == 1000).all()


def test_a_constant_total_written_out_with_fixed_births():
    model, said = read(
        model={"constant": ["S + I"]},
        parameters={"births": 10, "mu": 0.1},
        compartments={"S": 90, "I": 10, "D": 0},
        reactions={"birth": "-> S @ births", "death_S": "S -> @ mu * S", "death_I": "I -> D @ mu * I"},
    )
    assert channels(model) == ["I -> D + S @ mu * I"]
    assert len(said) == 1 and "only at the present value of births, mu." in said[0]


def test_a_constant_total_names_the_parameter_that_would_unbalance_it():
    """With a > 0 the written ODE loses people, and the constant total would replace them."""
    tables = BALANCED | {"parameters": BALANCED["parameters"] | {"a": 0}, "model": {"constant": ["N"]}}
    tables["odes"] = BALANCED["odes"] | {"I": "3*S*I/N - (1 + mu + a)*I"}
    _, said = read(**tables)
    assert len(said) == 1 and "only at the present value of a." in said[0]
    tables["odes"]["S"] += " + a*I"
    quiet(**tables)


def test_a_constant_total_follows_a_size_that_the_start_reads():
    quiet(
        model={"constant": ["S + I"]},
        parameters={"mu": 0.1, "N": 100},
        compartments={"S": "N - I", "I": 10},
        odes={"S": "mu*N - 3*S*I/N - mu*S", "I": "3*S*I/N - mu*I"},
    )


def test_a_share_left_without_a_size_beside_one_that_has_it():
    _, said = read(
        compartments={"x": 0, "y": {"value": 0.01, "size": 1000}},
        odes={"x": "2*y*(1 - x) - x", "y": "3*x*(1 - y) - y"},
        pathogens={"malaria": ["x", "y"]},
    )
    assert len(said) == 1 and "x = { value = 0, size = 10000 }" in said[0]


@pytest.mark.parametrize("equation", ["b*I - b*I^2/N - I", "(b*N - 1)*I - b*I^2", "b*I*(1 - I/N)"])
def test_an_infection_that_is_multiplied_out_draws_one_warning(equation):
    _, said = read(
        parameters={"b": 3, "N": 30}, compartments={"I": 3}, odes={"I": equation}, pathogens={"flu": ["I"]}
    )
    assert len(said) == 1 and said[0].startswith("Ambiguous")


def test_infected_births_taken_from_the_others_are_no_slip():
    tables = {
        "parameters": {"mu": 0.2, "q": 0.4},
        "compartments": {"S": 0.99, "I": 0.01},
        "expressions": {"N": "S + I"},
        "pathogens": {"flu": ["I"]},
    }
    odes = {"S": "mu*(1 - q*I) - 3*S*I - mu*S", "I": "3*S*I + q*mu*I - (1 + mu)*I"}
    _, said = read(**tables, odes=odes)
    assert len(said) == 1 and "infected births" in said[0] and "mu * (N - q * I)" in said[0]
    model = quiet(**tables, odes=odes | {"S": "mu*(N - q*I) - 3*S*I - mu*S"})
    assert {"-> I @ q * mu * I", "-> S @ mu * (N - q * I)"} <= set(channels(model))


@pytest.mark.parametrize(
    ("constant", "message"),
    [("S + I", "do not keep S . I constant"), ("mu", "not a sum of compartments"), ("n", "Did you mean 'N'")],
)
def test_bad_constants(constant, message):
    with pytest.raises(sc.ModelError, match=f"{message}.*\n  in model..constant"):
        read(**BALANCED, model={"constant": [constant]})


def test_a_model_in_shares_is_told_about_the_scale():
    tables = {"compartments": {"s": 0.9999, "i": 1e-4}, "reactions": {"r": "s -> i @ s * i"}}
    with pytest.warns(sc.StochcoWarning, match="--scale 10000"):
        sc.simulate(quiet(**tables), 1)
    with pytest.raises(sc.ModelError, match="--scale 10000"):
        sc.simulate(quiet(**tables, pathogens={"flu": ["i"]}), 1)


def test_an_event_that_changes_a_constant_total_is_pointed_out():
    events = [{"at": 1, "move": {"from": "S", "to": "V", "share": 0.5}}, {"at": 2, "set": {"I": "I / 2"}}]
    _, said = read(**BALANCED, model={"constant": ["N"]}, events=events)
    assert len(said) == 1 and "Event 2 changes S + I + V" in said[0]


def test_a_count_to_move_is_not_in_the_papers_unit():
    with pytest.raises(sc.ModelError, match="in individuals"):
        read(
            compartments={"x": {"value": 0.5, "size": 1000}},
            odes={"x": "-x"},
            events=[{"at": 1, "move": {"from": "x", "count": 0.1}}],
        )


def test_a_variable_that_goes_negative_is_no_count():
    model, _ = read(compartments={"x": 5, "y": 0}, odes={"x": "-y", "y": "x"})
    with pytest.warns(sc.StochcoWarning, match="takes x below zero"):
        sc.solve_ode(model, 5)

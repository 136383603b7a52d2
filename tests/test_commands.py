import inspect

import jax
import pytest

import jaxmt
from jaxmt.commands import check, closed_forms


def test_the_check_names_every_function():
    text = inspect.getsource(closed_forms)
    no_arithmetic = {
        "Solution",
        "States",
        "indices",
        "plot",
        "plot_coefficients",
        "AccuracyWarning",
        "Fit",
    }
    assert {name for name in jaxmt.__all__ if name not in text} == no_arithmetic


@pytest.mark.parametrize("words", [["hilbert"], pytest.param([], marks=pytest.mark.exhaustive)])
def test_all_is_well(words, capsys, single):
    check.main(words)
    output = capsys.readouterr().out
    assert output.count(" ok\n") == len(words or closed_forms.CASES)
    assert "All is well" in output


def test_a_wrong_value_a_wrong_gradient_and_an_error_are_reported(monkeypatch, capsys, single):
    cases = {
        "value": lambda a, s: a * s + 0.01,
        "gradient": lambda a, s: a * jax.lax.stop_gradient(s),
        "nan": lambda a, s: a * float("nan"),
        "error": lambda a, s: a.no_such_thing,
        "right": lambda a, s: a * s,
    }
    table = {name: closed_forms.Case(ours, cases["right"]) for name, ours in cases.items()}
    monkeypatch.setattr(check, "CASES", table)
    with pytest.raises(SystemExit, match="4 of 5 failed"):
        check.main()
    output = capsys.readouterr().out
    assert [output.count(word) for word in ("WRONG", "FAILED: AttributeError", " ok")] == [3, 1, 1]

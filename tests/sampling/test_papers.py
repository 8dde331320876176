"""The worked examples of the papers, as `python -m bench papers` shows them."""

import pytest

from bench.side_by_side import papers
from tests.references import near


@pytest.mark.long
@pytest.mark.parametrize("paper", papers.PAPERS)
def test_closed_forms_are_met(paper):
    """Section 9 of Glynn and Iglehart is simulated; test_moments has its exact figures."""
    rows = [row for row in papers.PAPERS[paper]() if row[0] != "9"]
    assert rows
    for _, quantity, theirs, ours in rows:
        if isinstance(ours, str):
            assert ours == theirs, quantity
        elif not isinstance(theirs, str):
            assert ours == near(theirs, 3e-3 if "asymptotic" in quantity else 1e-5), quantity

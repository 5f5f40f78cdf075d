"""The paper's statements, each checked by computation on one scenario."""

from lqmfc.analysis.claims import (
    descent,
    errors,
    estimator,
    example,
    identities,
    inequalities,
    lyapunov,
)
from lqmfc.analysis.claims.cases import Cases
from lqmfc.analysis.claims.rows import SECTIONS, Claim
from lqmfc.problem.errors import InputError
from lqmfc.problem.progress import progress
from lqmfc.simulation.scenario import Scenario

__all__ = ["CHECKS", "UNCHECKED", "Claim", "check_claims"]

_MODULES = identities, lyapunov, inequalities, descent, estimator, errors, example
CHECKS = sorted(
    (check for module in _MODULES for check in module.check.all),
    key=lambda check: (SECTIONS.index(check.section), check.place),
)

#: The statements that no computation here can judge, and why.
UNCHECKED = {
    "Theorem 4.1, its settings": "The thresholds for r, T, n, N and Ñ are made of constants and "
    "polynomials that the proofs show to exist but never evaluate. The same goes for the "
    "thresholds and probabilities of Propositions D.2 and D.5, whose rows check the limit and the "
    "rate alone.",
    "Lemma D.7": "It bounds a sub-exponential norm, defined with an unspecified universal "
    "constant, by an unspecified constant. Any finite sample agrees with that.",
}


def check_claims(scenario: Scenario, points: int = 200) -> list[Claim]:
    r"""Check the paper's statements on a scenario, and return a :class:`Claim` for each.

    A statement about level sets is judged at ``points`` gains of each of the start's level sets,
    :math:`\mathcal S(J_1(\theta_0))` and :math:`\hat{\mathcal S}(J_2(\zeta_0))`. So "fails" comes
    with a counterexample, while "holds" says only that none was found. A statement whose
    assumption the model breaks is "not applicable". The scenario's seed fixes every draw.

    >>> rows = lqmfc.check_claims(lqmfc.load_scenario("paper"))
    >>> verdicts = {row.statement: row.verdict for row in rows}
    >>> verdicts["Proposition 3.1"], verdicts["Proposition 3.2"]
    ('holds', 'fails')
    """
    if not isinstance(scenario, Scenario):
        raise InputError(
            f"check_claims needs a Scenario, but got a {type(scenario).__name__}. "
            "Use load_scenario to make one."
        )
    cases = Cases(scenario, points)
    return [check.run(cases) for check in progress(CHECKS, "checking")]

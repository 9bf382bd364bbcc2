"""Convert the state of a regressor that an earlier release stored."""

from typing import Any

import numpy as np
from scipy import sparse

from skdecompound._compat.calendar import from_scales
from skdecompound._compat.laws import posterior_from_format_2
from skdecompound._engine.count_laws import gamma_range
from skdecompound._engine.mixture import node_shares
from skdecompound._law.fitted import FittedLaw
from skdecompound._regression.hidden.entities import LEAST_SHARE, EntityStates
from skdecompound._regression.hidden.law import HiddenLaw
from skdecompound._regression.inputs.features import Encoding
from skdecompound._utils.typing import Array

CANNOT_UPDATE = (
    "This model was fitted by a release before 0.4.0, which did not keep all that "
    "update needs. Refit it once, on all its rows."
)
_TAIL, _LEAST_RATE = 1e-7, 1e-6  # of a gamma law beyond the nodes; the lowest node
_NODES_PER_DEVIATION, _MOST_NODES = 16, 1024  # sharing then adds 0.1% to a variance
_LONE_ROWS = 1, 100  # they were not counted; so vague a guess lets a stray level pass
_ENTITIES_AT_ONCE = 2**12


def regressor_in_present_format(state: dict[str, Any]) -> dict[str, Any]:
    if "_evidence_fields" in state and "_jump_fields" not in state:
        state = state | _from_format_2(state)
    if "_evidence_fields" in state and "_first_state" not in state:
        state = state | _from_format_3(state)
    if "_jump_fields" in state:
        state = _from_format_4(state)
    return state


def _from_format_2(state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes that release 0.2.0 lacked, or stored in another form."""
    width = 1 + len(state["coef_"])
    evidence = posterior_from_format_2(state["_evidence_fields"])
    names = state.get("feature_names_in_", [f"x{j}" for j in range(width - 1)])
    return {
        "size_dispersion_": 0.0,
        "_roles": {},
        "_encoding_fields": Encoding.numeric(list(names)).as_fields(),
        "_calendar_fields": None,
        "_next_period": 0,
        "_centres": np.array([state["coef_"], state["size_coef_"]]),
        "_errors": state["_errors"][:, 1:],
        "_covariance": state["_covariance"]
        .reshape(2, width, 2, width)
        .sum(axis=(0, 2)),
        "_jump_fields": {"law": state["_law_fields"]},
        "_state_fields": None,
        "_training_range": None,
        "_evidence_fields": evidence
        | {"masses": evidence["masses"] / (state["rate_"] or 1)},
    }


def _from_format_3(state: dict[str, Any]) -> dict[str, Any]:
    """Do the same for release 0.3.0. It kept no law of a first state, so no update."""
    entities, fields = state["_entities"], state["_state_fields"]
    n_entities = len(entities["labels"])
    if fields:
        if (transition := fields["transition"]) is not None:
            # An unknown entity moved along the chain in a sum over periods, and now
            # stays put. Half a step splits the change between a period and a short sum.
            population = fields["population"]
            fields = fields | {"population": (population + population @ transition) / 2}
        last = sparse.csr_array(fields["last"].reshape(-1, fields["population"].size))
        states = EntityStates.from_fields(
            fields | {"last": (last.data, last.indices, last.indptr)}
        )
    elif state["dispersion_"]:
        states = _from_gamma_laws(
            np.append(entities.get("means", []), 1.0),
            np.append(entities.get("shapes", []), 1 / state["dispersion_"]),
        )
    else:
        states = EntityStates.alike(max(n_entities, bool(state["_calendar_fields"])))
    return {
        "_entities": {
            "labels": entities["labels"],
            "units": np.ones(states.last.shape[0]),
        },
        "_state_fields": states.as_fields(),
        "_first_state": None,
        "_unit_effects": None,
        "_curve_covariances": {},
    }


def _from_format_4(state: dict[str, Any]) -> dict[str, Any]:
    """Gather the attributes of release 0.4.0 as the fields of a `FittedRegression`."""
    rest = dict(state)
    take, entities = rest.pop, state["_entities"]
    encoding = take("_encoding_fields")
    encoding = encoding | {"lone_rows": dict.fromkeys(encoding["levels"], _LONE_ROWS)}
    intercepts = state["intercept_"], take("_size_intercept")
    slopes = np.array([state["coef_"], state["size_coef_"]])
    calendar = from_scales(take("_calendar_fields"))
    rest["_regression_fields"] = {
        "reader": {
            "roles": take("_roles"),
            "encoding": encoding,
            "calendar": calendar and calendar.as_fields(),
            "time_step": take("_time_step"),
            "labels": take("_entities")["labels"],
            "next_period": take("_next_period"),
        },
        "effects": {
            "coefficients": np.column_stack([intercepts, slopes]),
            "centres": take("_centres"),
            "errors": take("_errors"),
            "freedoms": take("_freedoms", np.zeros_like(slopes)),
            "covariance": take("_covariance"),
            "of_curves": take("_curve_covariances"),
            "seen": take("_training_range") or {},
        },
        "jumps": take("_jump_fields"),
        "posterior": _of_final_law(take("_evidence_fields"), state["_jump_fields"]),
        "states": take("_state_fields"),
        "first": take("_first_state"),
        "units": entities["units"],
        "unit_lattice": take("_unit_lattice", 0.0),
        "unit_effects": take("_unit_effects"),
        "divisors": entities.get("divisors", np.ones((2, len(entities["units"])), int)),
        "last_periods": entities.get("last_periods"),
    }
    # It missed names of the type np.str_, and on scikit-learn 1.6 those of polars.
    columns = state["_encoding_fields"]["columns"]
    if columns != [f"x{j}" for j in range(len(columns))]:
        rest["feature_names_in_"] = np.array(columns, dtype=object)
    return rest


def _of_final_law(posterior: dict[str, Any], jumps: dict[str, Any]) -> dict[str, Any]:
    """Give the posterior the mean jump of the law, which was tilted after it was taken.

    Rounded jumps are matched to their posterior by rank, and so need nothing.
    """
    law = FittedLaw(**jumps["law"])
    if "edges" in jumps or "tails" not in posterior or not law.rate:
        return posterior
    measure = law.measure()
    ratio = np.abs(measure.atoms) @ measure.masses / measure.total_mass
    ratio /= np.abs(posterior["atoms"]) @ posterior["masses"]
    return posterior | {"masses": posterior["masses"] * ratio}


def _from_gamma_laws(means: Array, shapes: Array) -> EntityStates:
    """Lay each entity's gamma posterior on nodes; the last law is the population's."""
    low, high = gamma_range(means, shapes, _TAIL)
    # A gamma law of the rate parameter r has a deviation of 1 in 2 * sqrt(r * Z).
    ends = np.sqrt([max(low.min(), _LEAST_RATE), high.max()])
    n_nodes = _NODES_PER_DEVIATION * 2 * np.sqrt(np.max(shapes / means)) * np.ptp(ends)
    rates = np.linspace(ends[0], ends[1], int(min(n_nodes, _MOST_NODES)) + 2) ** 2
    parts = []
    for start in range(0, len(means), _ENTITIES_AT_ONCE):
        own = slice(start, start + _ENTITIES_AT_ONCE)
        shares = node_shares(rates, means[own], shapes[own])
        parts.append(sparse.csr_array(shares * (shares > LEAST_SHARE**1.5)))
    laws = sparse.vstack(parts, "csr")
    population = HiddenLaw(np.log(rates), np.zeros(1), laws[-1:].toarray())
    return EntityStates(population, laws[:-1])

"""What to write in place of the functions of R's formulas that have no counterpart here."""

from sebr_jax.frames.columns.messages import in_formula


def instead_of(function: str | None, columns: list[str]) -> str | None:
    """The advice for a call of that function on these columns, if there is any."""
    names = [in_formula(name) for name in columns]
    match function, names:
        case "offset", _:
            return (
                "an offset fixes a coefficient at 1 on the scale of g(y), and g is unknown, so that "
                "1 has no fixed meaning. Make it an ordinary covariate, as in y ~ x + log(exposure), "
                "or model the rate, as in I(y / exposure) ~ x."
            )
        case "strata" | "strat", [name, *_]:
            return (
                f"strata are a term of their own, as in y ~ x + strata({name}). For a slope in "
                f"each stratum, write y ~ x:C({name}) + strata({name})."
            )
        case "cluster", [_, *_]:
            return (
                f"for intervals that allow for rows that are alike, leave the term out and pass "
                f"cluster={columns[0]!r}. To give each cluster an effect, write (1 | {names[0]})."
            )
        case "frailty", [name, *_]:
            return f"to allow for rows that are alike, give each cluster an effect: (1 | {name})."
        case "cbind", [first, second, *_]:
            return (
                f"a fit has one response. For successes and failures, model the share, "
                f"I({first} / ({first} + {second})); or give each outcome its own row, with a "
                "response of True or False and its count in weights=."
            )
        case "ti" | "t2", [first, second, *_]:
            return (
                f"a surface is written s({first}, {second}). Beside s({first}) + s({second}), it "
                "is their interaction alone."
            )
        case "factor", [name, *_]:
            return f"a category is written C({name})."
    return None

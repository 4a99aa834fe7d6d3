"""The noise terms and default priors of each model. Variances are those of standardised anomalies."""

from hamst_pymc.model.equations import Term
from hamst_pymc.model.options import Options
from hamst_pymc.model.priors import InverseGamma, LogitNormal, LogNormal, Prior, TanhNormal

START_TERMS = (
    Term("start_y", ("sigma2_y0",), "gaussian", "eta_y0"),
    Term("start_y", ("sigma2_y0", "ridge")),
    Term("start_x", ("sigma2_x0",), "gaussian", "eta_x0"),
    Term("start_x", ("sigma2_x0", "ridge")),
)
PAPER_TERMS = (
    Term("noise_y", ("sigma2", "ridge"), scales=("mass",), constant=0.25),
    Term("noise_x", ("sigma2", "ridge"), constant=0.25),
    *START_TERMS,
)
# The spatial variant's variances, with the Dirichlet weight of each one's share of the noise.
SHARES = {"sigma2": 2.0, "field_y": 3.0, "nugget_y": 2.0, "field_x": 3.0, "nugget_x": 2.0}
# The sd of each site-valued parameter's log has this prior, for its smooth part and for its nugget.
SITE_SPREAD = LogNormal(-2.0, 0.75)


def noise_terms(variant: str, stationary: bool) -> tuple[Term, ...]:
    """Return the terms of the covariance matrices."""
    shape, nugget = ("matern", ()) if stationary else ("local_matern", ("site_nugget",))
    if variant == "gp":
        field = Term("noise_x", ("variance",), shape, "length", () if stationary else ("site_sd",))
        return field, Term("noise_y", ("nugget",), scales=nugget)
    if variant == "paper":
        return PAPER_TERMS
    return (
        Term("noise_y", ("field_y",), shape, "length_y"),
        Term("noise_y", ("nugget_y",), scales=("mass", *nugget)),
        Term("noise_x", ("field_x",), shape, "length_x"),
        Term("noise_x", ("nugget_x",), scales=nugget),
        *START_TERMS,
    )


def site_parameters(options: Options) -> tuple[str, ...]:
    """Name the positive parameters that are learned for each site."""
    learned = ("mass",) if options.mass_rule == "learned" else ()
    if options.stationary:
        return learned
    return (*(("site_sd",) if options.variant == "gp" else learned), "site_length", "site_nugget")


def default_priors(options: Options, regular: bool) -> dict[str, Prior]:
    """Return the priors of the dynamics, but for the shares. Irregular times need positive memories."""
    memory = TanhNormal(0.5, 1.5) if regular else LogitNormal(0.0, 1.5)
    if options.variant == "gp":
        return {
            "variance": LogNormal(0.0, 1.0),
            "nugget": LogNormal(-2.5, 1.5),
            "rho": memory,
            "length": LogNormal(0.0, 1.0),
        }
    start = {
        "sigma2_y0": InverseGamma(3.0, 2.0),
        "sigma2_x0": InverseGamma(3.0, 1.0),
        "eta_y0": LogNormal(0.0, 1.0),
        "eta_x0": LogNormal(0.0, 1.0),
    }
    dynamics = {"alpha": LogitNormal(1.0, 1.0), "beta": memory, "eta": LogNormal(-1.0, 1.0)}
    if options.variant == "paper":
        return {"sigma2": InverseGamma(2.0, 1.0), **start, **dynamics, "ridge": LogNormal(-1.0, 1.5)}
    if options.potential == "none":
        del dynamics["eta"]
    lengths = {"length_y": LogNormal(0.0, 1.0), "length_x": LogNormal(0.0, 1.0)}
    return {"noise": InverseGamma(2.0, 0.5), **start, **dynamics, **lengths, "ridge": LogNormal(-1.5, 1.0)}

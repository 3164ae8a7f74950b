"""Options for short chains."""

QUICK = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": 1}
QUICK |= {"compute_convergence_checks": False}
#: For tiny models, which take longer to compile than to sample.
INTERPRETED = QUICK | {"chains": 1, "tune": 50, "compile_kwargs": {"mode": "FAST_COMPILE"}}

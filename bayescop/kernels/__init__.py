"""Vector maths, derivatives and quadrature, compiled by numba.

A formula is an ordinary Python function of `Expr` values. Calling it records a graph
(`expression`), which is differentiated symbolically and compiled into a loop over SIMD vectors
(`codegen`). `formula` runs such loops over arrays, and `factor_integral` runs them under the
adaptive rule of `quadrature`. Where an integrand is more than a product, `sweep` gives its parts
at the nodes, and `lockstep` or `importance` chooses those nodes.
"""

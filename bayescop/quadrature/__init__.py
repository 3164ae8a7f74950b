"""The rules that integrate over latent factors, and the loops that apply them.

`adaptive` is the rule for one factor, which `factor_integral` applies to a product of links.
Where an integrand is more than a product, `lockstep` or `importance` chooses the nodes, and
`lattice` evaluates the links there. `gauss` and `fixed_nodes` are the few nodes that a fit uses.
"""

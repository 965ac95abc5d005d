"""This package poses, solves and rechecks the linear matrix inequalities (LMIs) of a pole region.

`conditions` states the inequalities and what they prove, in the algebra of `affine`. `lmi_problem`
builds them for one system in the coordinates of `scaling`, and rechecks each solution.
`certificate` is the usual way in. `solver`, `blocks` and `newton` only find candidate solutions,
so no proof depends on them.
"""

"""The one check between any optimizer's claim of convergence and the status `CONVERGED`.

Like an algorithm, it asks for points and is told their values, and never sees the objective.
`probing` looks for a way down from the point that the run would return: after a `survey`, among its
discrete `neighbours`, then along the `directions` one `line` at a time. At a kink, `kinks` goes on.
Where constraints hold the point and their slopes are known, only the `tangents` need probes.
"""

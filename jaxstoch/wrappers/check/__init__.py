"""The one check between any optimizer's claim of convergence and the status `CONVERGED`.

`probing` looks for a way down from the point that the run would return: after a `survey`, among its
discrete `neighbours`, then along the `directions` one `line` at a time. At a kink, `kinks` goes on.
Where constraints hold the point and their slopes are known, only the `tangents` need probes.
`verdict` resumes the run from a lower point, or lets the claim stand, or withdraws it.
"""

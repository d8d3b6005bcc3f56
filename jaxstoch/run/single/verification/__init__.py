"""The one check between any optimizer's claim of convergence and the status `CONVERGED`.

`probing` looks for a way down from the point that the run would return, along the `directions`
one `line` at a time and among its discrete `neighbours`. If it meets a kink, `kinks` searches on.
`verdict` resumes the run from a lower point, or lets the claim stand, or withdraws it.
"""

"""The surrogate for many unknowns: iterated posterior linearisation (García-Fernández et al., IEEE TSP 63, 2015).

Each round regresses the outputs on the unknowns over all the solves so far, and counts what that leaves as more noise.
It then draws afresh from the whole prior and conditions those draws on the data, so no ensemble can collapse. The
result is an approximate answer, and a proposal from which fresh solves give an unbiased one. Read `LinearLearner.step`.

It makes no use of a `vjp`. Many unknowns and many outputs together take several times the memory of the unknowns alone.
"""

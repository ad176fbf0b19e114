"""How problems, results and runs show themselves in a notebook."""


class ProblemDisplay:
    pass


class ResultDisplay:
    pass


class RunDisplay:
    pass

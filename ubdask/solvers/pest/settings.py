"""Sorts what a control file may set: what is used, what steers only PEST's own search, and what must be refused."""

import re
from collections.abc import Collection

from ubdask.solvers.pest.records import Line
from ubdask.wording import command_line

_USED = {
    "parcov": "parcov",
    "parcov_filename": "parcov",
    "parameter_covariance": "parcov",
    **dict.fromkeys(("ies_par_en", "ies_parameter_ensemble", "ies_par_csv", "ies_parameter_csv"), "ies_par_en"),
    "par_sigma_range": "par_sigma_range",
    "forecasts": "forecasts",
    "predictions": "forecasts",
    "additional_ins_delimiters": "additional_ins_delimiters",
    "dpoint": "dpoint",
    "pestmode": "pestmode",
}
# These look like settings of a search, but give a noise, weights, or data that come in cycles.
_OF_THE_PROBLEM = re.compile(r"ies_(obs(ervation)?_(en|csv).*|weights?_.*|phi_factors?_.*|.*_cycle_table)")
# For each switch that changes the problem: the setting at which it does, and how.
_SWITCHES = {
    "ies_enforce_bounds": (False, "lets parameters leave their bounds"),
    "ies_drop_conflicts": (True, "leaves out the observations that conflict with the prior"),
    "tie_by_group": (True, "ties the parameters of each group"),
    "enforce_tied_bounds": (True, "narrows bounds by those of tied parameters"),
}
_OF_THE_SEARCH = re.compile(
    r"(ies|glm|panther|yamr|de|gsa|sweep|overdue|svd|n_iter|super|debug|save|hotstart|condor|lambda|jac|num)_.*"
    r"|(opt|mou|sqp|max|gman)_.*|reg_frac|parcov_scale_fac|absparmax.*|svda_.*|basepestfile|basejacfile"
    r"|lambdas|uncertainty|der_forgive|upgrade_.*"
    r"|iteration_summary|rand(om)?_seed|check_tplins|fill_tpl_zeros|tpl_force_decimal|ensemble_output_precision"
    r"|base_jacobian(_filename)?|forgive_unknown_args|parse_only|auto_norm|mat_inv|global_opt|moea_name|preemption_.*"
    # The control data, and those of the sections on the decomposition and the regularisation.
    r"|rstfle|npar|nobs|npargp|nprior|nobsgp|maxcompdim|ntplfle|ninsfle|precis|numcom|jacfile|messfile|rlambda1|rlamfac"
    r"|phiratsuf|phiredlam|numlam|jacupdate|lamforgive|derforgive|relparmax|facparmax|facorig|iboundstick|upvecbend"
    r"|phiredswh|noptswitch|splitswh|doaui|dosenreuse|boundscale|noptmax|phiredstp|nphistp|nphinored|relparstp|nrelpar"
    r"|phistopthresh|lastrun|phiabandon|icov|icor|ieig|ires|jcosave|verboserec|jcosaveitn|reisaveitn|parsaveitn"
    r"|parsaverun|svdmode|maxsing|eigthresh|eigwrite|phimlim|phimaccept|fracphim|memsave|wfinit|wfmin|wfmax|linreg"
    r"|regcontinue|wffac|wftol|iregadj|noptregadj|regweightrat|regsingthresh"
)
SECTIONS_OF_THE_SEARCH = (
    "automatic user intervention",
    "derivatives command line",
    "lsqr",
    "parameter groups",
    # These two act only in their own modes, which are refused.
    "pareto",
    "predictive analysis",
    "randomised jacobian",
    "randomized jacobian",
    "regularisation",
    "regularization",
    "rsi",
    "sensitivity reuse",
    "simultaneous parameter increments",
    "singular value decomposition",
    "svd assist",
)


class Settings:
    """`ignore` names what the user has chosen to go without. `ignored` and `unused` are what was met of each kind."""

    def __init__(self, ignore: Collection[str]):
        self._ignore = {name.lower() for name in ignore}
        self.used: dict[str, Line] = {}
        self.unused: dict[str, None] = {}
        self.ignored: dict[str, None] = {}

    def unsupported(self, line: Line, name: str, what: str) -> None:
        if name not in self._ignore:
            flag = command_line("--set", "ignore=" + ",".join([*sorted(self._ignore), name]))
            line.refuse(f"{what} is not supported. To run the case without it, give {flag}")
        self.ignored[name] = None

    def wants(self, name: str) -> bool:
        """For what is supported, and may still be left out."""
        if name in self._ignore:
            self.ignored[name] = None
        return name not in self._ignore

    def take(self, line: Line, key: str, value: str) -> None:
        key, value = key.lower(), value.strip().strip("\"'")
        plain = re.sub("^da_", "ies_", key)  # PESTPP-DA has PESTPP-IES's options under names of its own
        if plain in _USED and key not in self._ignore:
            if self.text(_USED[plain], value) != value:
                line.refuse(f"{_USED[plain]} is set twice")
            self.used[_USED[plain]] = line._replace(text=value)
        elif switch := _SWITCHES.get(plain):
            if (value.lower() not in ("false", "f", "0")) == switch[0]:
                self.unsupported(line, key, f"the option {key}({value:.20}), which {switch[1]},")
        elif _OF_THE_SEARCH.fullmatch(plain) and not _OF_THE_PROBLEM.fullmatch(plain) and plain not in _USED:
            self.unused[key] = None
        elif value.lower() not in ("false", "noobsreref"):
            self.unsupported(line, key, f"the option {key}")

    def take_plus_plus(self, line: Line) -> None:
        """A line of PEST++'s options, such as `++parcov(prior.cov) forecasts(a,b)`."""
        text = line.text[2:].strip()
        pair = re.compile(r"[\s+]*(\w+)\s*\(([^)]*)\)")
        if not text.startswith("#"):
            if rest := pair.sub("", text).strip():
                line.refuse(f"an option is written as ++name(value), not {rest!r:.60}")
            for key, value in pair.findall(text):
                self.take(line, key, value)

    def text(self, key: str, default: str = "") -> str:
        return self.used[key].text if key in self.used else default

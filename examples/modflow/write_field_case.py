"""Sets the aquifer up for PEST with a conductivity for each of 324 cells, in the folder `field`."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyemu

HERE, CASE = Path(__file__).parent, Path("field")
SIDE, CELL_METRES = 18, 1000 / 18
measured = pd.read_csv(HERE / "measured.csv", index_col="piezometer")["head"]

shutil.copytree(HERE / "grid18", CASE / "model", ignore=shutil.ignore_patterns("*.template"), dirs_exist_ok=True)
shutil.copytree(HERE / "common", CASE / "common", dirs_exist_ok=True)
names = [[f"k_{row:02}_{column:02}" for column in range(SIDE)] for row in range(SIDE)]
# The river's row has the conductivities of the one beside it.
lines = "\n".join(" ".join(f"~{name:<14}~" for name in row) for row in [*names, names[-1]])
(CASE / "npf.tpl").write_text(f"ptf ~\nBEGIN GRIDDATA\nICELLTYPE\nCONSTANT 0\nK\nINTERNAL\n{lines}\nEND GRIDDATA\n")
heads = " ".join(f"~,~ !{name}!" for name in [*measured.index, "farm"])
(CASE / "heads.ins").write_text(f"pif ~\nl2 {heads}\n")

pst = pyemu.Pst.from_io_files(str(CASE / "npf.tpl"), "aquifer.npf", str(CASE / "heads.ins"), "heads.csv", pst_path=".")
pst.model_command = ["cd model && mf6"]
pst.model_input_data["model_file"] = "model/aquifer.npf"
pst.model_output_data["model_file"] = "model/heads.csv"
parameters, observations = pst.parameter_data, pst.observation_data
parameters[["partrans", "parval1", "parlbnd", "parubnd"]] = ["log", 8.0, 0.08, 800.0]
parameters["pargp"] = np.where(parameters.parnme < f"k_{SIDE // 2:02}", "north", "south")
observations[["obsval", "weight", "obgnme"]] = [0.0, 20.0, "heads"]
observations.loc[measured.index, "obsval"] = measured
observations.loc["farm", ["weight", "obgnme"]] = [0.0, "forecast"]

# The prior of log10 K has an sd of 0.3, and an exponential variogram with a range of 400 m.
y, x = np.indices((SIDE, SIDE)).reshape(2, -1) * CELL_METRES
structure = pyemu.geostats.GeoStruct(variograms=pyemu.geostats.ExpVario(0.3**2, 400.0))
structure.covariance_matrix(x, y, names=np.ravel(names).tolist()).to_ascii(str(CASE / "prior.cov"))
pst.pestpp_options["parcov"] = "prior.cov"
pst.write(str(CASE / "aquifer.pst"), version=2)

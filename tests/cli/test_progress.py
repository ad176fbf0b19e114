"""What `watch` and `submit` say while a run is in trouble."""

import ubdask
from ubdask.api import make_job
from ubdask.cli.printing import Progress
from ubdask.runs.snapshot import make_snapshot


def test_a_slow_task_is_named_once_and_a_lost_driver_leaves_no_stale_line(capsys):
    status = ubdask.estimate("toy", samples=8, seed=1).to_dict() | {"state": "running"}
    progress = Progress()
    for seconds in (11, 12):
        progress.show({"status": status | {"warnings": [f"slow task: sample 3 has been in one call for {seconds} s"]}})
    assert capsys.readouterr().err.count("slow task: sample 3") == 1
    Progress().show({"status": status | {"state": "interrupted"}})
    line = capsys.readouterr().err
    assert "no process is driving" in line and "gradient" not in line


def test_the_line_counts_solves_towards_their_limit(capsys):
    job = make_job("toy", None, solves=200)
    snapshot = make_snapshot(job.description, job.progress, None, None)
    snapshot["status"] |= {"solves": 86, "seconds": 860.0}
    Progress().show(snapshot)
    assert capsys.readouterr().err.startswith("86 of 200 solves | 14.3 min, about 19 min left")

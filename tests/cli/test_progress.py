"""What `watch` and `submit` say while a run is in trouble."""

import ubdask
from ubdask.cli.printing import Progress


def test_a_slow_task_is_named_once_and_a_lost_driver_leaves_no_stale_line(capsys):
    status = ubdask.estimate("toy", samples=8, seed=1).to_dict() | {"state": "running"}
    progress = Progress()
    for seconds in (11, 12):
        progress.show({"status": status | {"warnings": [f"slow task: sample 3 has been in one call for {seconds} s"]}})
    assert capsys.readouterr().err.count("slow task: sample 3") == 1
    Progress().show({"status": status | {"state": "interrupted"}})
    line = capsys.readouterr().err
    assert "no process is driving" in line and "gradient" not in line

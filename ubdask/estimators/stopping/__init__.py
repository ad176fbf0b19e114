"""What a run does with its samples. Read `Estimate.meets_tolerance` in `estimates.py` first.

A result rests on one stretch of samples, which follow one plan (`stretch.py`). An estimate stops by Chow and Robbins's
sequential rule: at the first checkpoint where its error bar meets the tolerance. An alarm, or a run far longer or
shorter than its plan foresaw, is worth a new plan and a new stretch, for an estimate as for a fit (`replanning.py`).
"""

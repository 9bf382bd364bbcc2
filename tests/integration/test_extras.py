"""The package works without its optional extras."""

import subprocess
import sys


def test_only_plots_need_matplotlib():
    code = """
import sys
sys.modules["matplotlib"] = sys.modules["tqdm"] = None
import skdecompound as sk
model = sk.CombinedDecompounder().fit(sk.datasets.load_horse_kicks())
sk.plotting.LevyMeasureDisplay.from_estimator(model)
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.stderr.strip().endswith("pip install matplotlib")
